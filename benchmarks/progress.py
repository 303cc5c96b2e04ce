"""Reads the search's progress off its log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Incumbents(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.began, self.found, self.is_cost = time.monotonic(), list[tuple[float, float]](), False

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg.startswith("minimising") and isinstance(record.args, tuple):
            self.is_cost = record.args[0] == "cost"
        elif self.is_cost and hasattr(record, "objective"):
            self.found.append((time.monotonic() - self.began, record.objective))


@contextmanager
def incumbents() -> Iterator[list[tuple[float, float]]]:
    """Collects the seconds and the objective of each incumbent, once the shortfalls are settled."""
    log, handler = logging.getLogger("ehms.milp"), _Incumbents()
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield handler.found
    finally:
        log.removeHandler(handler)
