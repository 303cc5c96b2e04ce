"""Writes to the history. While the database is down, writes are queued, and later stored in order.

What is acted on is stored at once. Samples and the checkpoint wait a little, to spare a flash disk.
"""

import json
import logging
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

from ehms.domain.limit import Limit
from ehms.history.database import HistoryError
from ehms.history.sample_buffer import SampleBuffer
from ehms.history.store import Document, History
from ehms.series.clock import Instant
from ehms.series.intervals import Series

log = logging.getLogger(__name__)

_RETRY = 10.0
# Seconds between two writes of what can wait.
_ROUTINE = 10.0
# These may come every second, and change no state that the checkpoint must agree with.
_FREQUENT = ("add_ack", "add_setpoint")
_MOST_SAMPLES = 500_000
_SAMPLES_AT_ONCE = 50_000
_MOST_WRITES = 200_000
_MOST_WHOLE_CYCLES = 100
_MOST_SPOOLED = 200_000_000
# The writes that may be lost when too many wait. Limits, prices, orders and overrides never are.
_EXPENDABLE = ("add_ack", "add_setpoint", "add_summaries", "add_cycle")
# The spool's format: one JSON list per line, of the name of a method of History and its arguments.
_WRITES = (
    *_EXPENDABLE,
    "add_limit",
    "withdraw_limit",
    "add_prices",
    "add_notice",
    "add_override",
    "raise_alarm",
    "clear_alarm",
)

Write = tuple[str, list[Any]]


class Recorder:
    """`spool` is a file that lets waiting writes outlast the process. Samples wait in memory only."""

    def __init__(self, history: History, now: Callable[[], Instant], spool: Path | None = None) -> None:
        self.history, self.now, self.spool = history, now, spool
        self.fault: str | None = None
        self.lost = 0
        self._writes: deque[Write] = deque()
        self._samples: deque[Any] = deque(maxlen=_MOST_SAMPLES)
        self._documents: dict[str, tuple[Instant, Document]] = {}
        self._spooled_documents: dict[str, tuple[Instant, Document]] = {}
        self._buffer = SampleBuffer()
        self._later: dict[str, tuple[Instant, Document]] = {}
        """The documents that can wait."""
        self._needs_documents = False
        self._released = -math.inf
        self._holds_back = not history.database.is_in_memory
        self._spooled, self._depth, self._tried = 0, 0, 0.0
        self._recover()
        last = history.last_cycle()
        self._number = last.id if last else 0

    @property
    def waiting(self) -> int:
        return len(self._writes) + len(self._samples)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self.flush()

    def write(self, method: Callable[..., Any], *arguments: Any) -> None:
        """Call one of the writing methods of History, now or when that is possible again."""
        with self.transaction():
            self._writes.append((method.__name__, list(arguments)))
            self._needs_documents |= method.__name__ not in _FREQUENT

    def add_telemetry(self, rows: list[Any]) -> None:
        with self.transaction():
            self._buffer.add(rows)

    def save(self, name: str, time: Instant, document: Document, can_wait: bool = False) -> None:
        """A document that `can_wait` is stored within ten seconds, or with a record that it may depend on."""
        with self.transaction():
            self._later.pop(name, None)
            (self._later if can_wait else self._documents)[name] = (time, document)

    def add_cycle(self, *arguments: Any) -> int:
        """Returns the cycle's number. It is assigned here, so a plan has one while the database is down."""
        self._number += 1
        if self.fault:
            for _, old in [write for write in self._writes if write[0] == "add_cycle"][:-_MOST_WHOLE_CYCLES]:
                old[3:7] = {}, {}, None, "the database was away for too long to keep this plan"
        self.write(History.add_cycle, *arguments, self._number)
        return self._number

    def flush(self, at_once: bool = False) -> None:
        """With `at_once`, nothing is held back, and a database that has failed is tried again."""
        self._release(everything=at_once or not self._holds_back)
        if at_once or not self.fault or not 0 <= self.now() - self._tried < _RETRY:
            self._tried = self.now()
            try:
                self._store()
                while at_once and self._samples:
                    self._store()
            except HistoryError as error:
                self.fault = str(error)
            else:
                self.fault = None
        if self.fault:
            with suppress(OSError):  # the database may have failed because this disk is full
                self._to_spool()
            self._shed()

    def _release(self, everything: bool) -> None:
        """Queue what has waited long enough."""
        waited = math.inf if everything else abs(self.now() - self._released)
        if waited >= _ROUTINE:
            self._released, rows = self.now(), self._buffer.take(waited)
            self.lost += max(len(self._samples) + len(rows) - _MOST_SAMPLES, 0)
            self._samples.extend(rows)
        if waited >= _ROUTINE or self._needs_documents:
            self._documents |= self._later
            self._later, self._needs_documents = {}, False

    def _store(self) -> None:
        if not (self._writes or self._samples or self._documents):
            return
        samples = list(islice(self._samples, _SAMPLES_AT_ONCE))
        if self.fault or self.history.database.has_lost_claim():
            self.history.claim()
        with self.history.transaction():
            for method, arguments in self._writes:
                getattr(self.history, method)(*arguments)
            self.history.add_telemetry(samples)
            for name, (time, document) in self._documents.items():
                self.history.save(name, time, document)
        for _ in samples:
            self._samples.popleft()
        self._writes.clear()
        self._documents.clear()
        if self.spool and self.fault:
            for path in (self.spool, self._state_file):
                with suppress(OSError):
                    path.unlink()
        self._spooled, self._spooled_documents = 0, {}

    def _shed(self) -> None:
        if len(self._writes) > _MOST_WRITES:
            older = [self._writes.popleft() for _ in range(_MOST_WRITES // 2)]
            kept = [write for write in older if write[0] not in _EXPENDABLE]
            self._writes.extendleft(reversed(kept))
            self.lost += len(older) - len(kept)
            self._spooled = max(self._spooled - len(older) + len(kept), 0)

    @property
    def _state_file(self) -> Path:
        return Path(f"{self.spool}-state")

    def _to_spool(self) -> None:
        if self.spool is None:
            return
        if self._spooled < len(self._writes):
            with self.spool.open("a", encoding="utf-8") as file:
                for write in islice(self._writes, self._spooled, None):
                    if write[0] not in _EXPENDABLE or file.tell() < _MOST_SPOOLED:
                        # The newline comes first, so that a line cut off by a crash cannot spoil the next.
                        file.write(f"\n{json.dumps(write, default=_plain)}")
                file.flush()
                os.fsync(file.fileno())
            self._spooled = len(self._writes)
        if self._documents == self._spooled_documents:
            return
        draft = Path(f"{self._state_file}.new")
        draft.write_text(json.dumps(self._documents), encoding="utf-8")
        draft.replace(self._state_file)
        self._spooled_documents = dict(self._documents)

    def _recover(self) -> None:
        """Store what an earlier run left waiting. Raises if the database is still away."""
        if self.spool is None:
            return
        if self.spool.exists():
            for line in filter(None, self.spool.read_text(encoding="utf-8", errors="replace").split("\n")):
                try:
                    method, arguments = json.loads(line, object_hook=_revived)
                    self._writes += [(method, arguments)] if method in _WRITES else []
                except ValueError:
                    log.warning("%s: a line was cut off by a crash, and is left out", self.spool)
        if self._writes:  # a history that was restored from a backup may lack the site file of a cycle
            known = self.history.site_revisions()
            self._writes = deque(w for w in self._writes if w[0] != "add_cycle" or w[1][2] in known)
        with suppress(OSError, ValueError):
            self._documents = json.loads(self._state_file.read_text(encoding="utf-8"))
        self.fault = "recovering"
        self._store()
        self.fault = None


def _plain(value: Any) -> Any:
    if isinstance(value, Limit):
        return {"(limit)": asdict(value)}
    return {"(series)": value.intervals()} if isinstance(value, Series) else value.item()


def _revived(node: dict[str, Any]) -> Any:
    if "(limit)" in node:
        return Limit(**node["(limit)"])
    return Series.of(node["(series)"]) if "(series)" in node else node
