"""How `check_kind` reports what it finds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ehms.errors import CONTRADICTION, NoResultError
from ehms.series.grid import Array


class KindError(AssertionError):
    """A kind breaks its contract. The message names the trial, the asset and the cause."""


@contextmanager
def stage(before: str = "", after: str = "") -> Iterator[None]:
    """Turn any error in the block into a KindError, with these words around it."""
    try:
        yield
    except Exception as error:
        is_ours = isinstance(error, KindError | NoResultError)
        cause = str(error) if is_ours else repr(error)
        if cause == CONTRADICTION:
            cause += "; whatever the past or an override can rule out must be soft"
        message = "\n".join(filter(None, (before and f"{before}:", cause, after)))
        # An error in the kind's own code keeps its traceback.
        raise KindError(message) from (error.__cause__ if is_ours else error)


def expect(condition: object, fault: str) -> None:
    if not condition:
        raise KindError(fault)


def expect_same(
    what: str, one: str, values: Array | float, other: str, others: Array | float, tolerance: float = 0.0
) -> None:
    values, others = np.atleast_1d(values, others)
    tolerance += 1e-3 + 1e-4 * np.abs(values).max()
    if (apart := ~(np.abs(values - others) <= tolerance)).any():
        step, where = int(apart.argmax()), f" in step {apart.argmax()}" * (len(values) > 1)
        raise KindError(
            f"{what}{where} is {values[step]:.6g} by the {one}, but {others[step]:.6g} by the {other}"
        )


def listed(arrays: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {(np.round(values, 3) + 0.0).tolist()}" for name, values in arrays.items())
