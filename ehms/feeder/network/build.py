"""Builds a Network. pandapower takes seconds to import, so it is imported only when needed."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ehms.errors import InputError
from ehms.feeder.network.network import Network
from ehms.feeder.network.spec import NetworkSpec
from ehms.spec.base import SpecError, at

_MOST_CACHED = 16
_built: dict[tuple[str, str | None, bool], Network] = {}


def build_network(spec: NetworkSpec, file_text: str | None, per_phase: bool) -> Network:
    """`file_text` is the content of `spec.file`. Equal inputs share one Network."""
    key = repr([getattr(spec, field) for field in NetworkSpec.model_fields]), file_text, per_phase
    if network := _built.get(key):
        return network
    with _quietly():
        network = _build(spec, file_text, per_phase)
    if len(_built) >= _MOST_CACHED:
        _built.clear()
    _built[key] = network
    return network


def _build(spec: NetworkSpec, file_text: str | None, per_phase: bool) -> Network:
    from ehms.feeder.network.assemble import assemble
    from ehms.feeder.network.described import described_net
    from ehms.feeder.network.saved import check_per_phase, is_unbalanced, saved_net

    if spec.file is None:
        return assemble(described_net(spec, per_phase), spec, 3 if per_phase else 1)
    if file_text is None:
        raise SpecError(f"the content of '{spec.file}' is not at hand", "file")
    try:
        with at("file"):
            net = saved_net(file_text)
            if per_phase := per_phase or is_unbalanced(net):
                check_per_phase(net)
        return assemble(net, spec, 3 if per_phase else 1)
    except InputError:
        raise
    except Exception as error:
        # pandapower does not check a file; a damaged one fails somewhere inside it, with any exception.
        cause = f"pandapower cannot use this network ({type(error).__name__}: {error})"
        raise SpecError(cause, "file") from error


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
