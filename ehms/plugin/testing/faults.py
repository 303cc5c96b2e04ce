"""How `check_kind` reports what it finds."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ehms.errors import NoResultError
from ehms.series.grid import Array


class KindError(AssertionError):
    """A kind breaks its contract. The message names the trial, the asset and the cause."""


@contextmanager
def stage(description: str) -> Iterator[None]:
    try:
        yield
    except (KindError, NoResultError, pickle.PicklingError) as error:
        raise KindError(f"{description}: {error}") from None
    except Exception as error:  # the traceback leads to the kind's own code
        raise KindError(f"{description}: {error!r}") from error


def expect(condition: object, fault: str) -> None:
    if not condition:
        raise KindError(fault)


def expect_same(what: str, one: str, values: Array, other: str, others: Array) -> None:
    tolerance = 1e-3 + 1e-4 * np.abs(values).max()
    if (apart := ~(np.abs(values - others) <= tolerance)).any():
        step, where = int(apart.argmax()), f" in step {apart.argmax()}" * (len(values) > 1)
        raise KindError(
            f"{what}{where} is {values[step]:.6g} by the {one}, but {others[step]:.6g} by the {other}"
        )
