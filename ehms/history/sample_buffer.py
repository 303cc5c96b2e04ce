"""Holds samples back, so that each signal's are written many at a time.

The table is ordered by signal, so a write costs a few whole pages for each signal that it touches, however
few samples it brings. The signals therefore take turns.
"""

import math
from collections.abc import Iterable
from typing import Any

from ehms.assets.meter.physics import METER

# So many signals can be written at each opportunity. The round takes longer with each further one.
_WITHOUT_TURNS = 25
_SECONDS_PER_SIGNAL = 3.0
_LONGEST_ROUND = 600.0
# A flood must not fill the memory.
_MOST_HELD = 250_000


class SampleBuffer:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], list[Any]] = {}
        """By signal, in the order of their turns."""
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, rows: Iterable[Any]) -> None:
        for row in rows:
            self._rows.setdefault((row[0], row[1]), []).append(row)
            self._count += 1

    def take(self, seconds: float) -> list[Any]:
        """The samples whose turn has come in the `seconds` since the last call. The meter's always has."""
        length = min((len(self._rows) - _WITHOUT_TURNS) * _SECONDS_PER_SIGNAL, _LONGEST_ROUND)
        share = seconds / length if seconds < length else 1.0
        turns = math.ceil(share * len(self._rows))
        taken: list[Any] = []
        for position, key in enumerate(list(self._rows)):
            if position < turns or self._count - len(taken) > _MOST_HELD:
                taken += self._rows.pop(key)
                self._rows[key] = []
            elif key[0] == METER:
                taken += self._rows[key]
                self._rows[key] = []
        self._count -= len(taken)
        return taken
