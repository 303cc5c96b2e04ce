"""What a part of the site file may know of the rest while it is turned into assets."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar, cast
from zoneinfo import ZoneInfo

from ehms.errors import InputError, suggest
from ehms.plugin.asset import Asset
from ehms.series.calendar import Recurring, Window, parse_window
from ehms.series.clock import DAY
from ehms.spec.base import at
from ehms.text import read_text

A = TypeVar("A", bound=Asset)


@dataclass
class Context:
    zone: ZoneInfo
    currency: str
    step: float
    folder: Path | None
    """Where relative paths start; None when series files are not to be read, as in a replay."""
    reads_series: bool = True
    """False for a command that needs the assets but none of their series."""
    voltages: tuple[float, float] = (1.0, 1.0)
    """The range, in pu, in which curves are planned."""
    horizon: float = DAY
    holidays: frozenset[str] = frozenset()
    shifts: dict[str, tuple[Window, ...]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """What the user should know of how the file was understood."""
    curve_error: float = 0.001
    attachments: dict[str, str] = field(default_factory=dict)
    """The text of each file that is part of the site's description, to be recorded with it."""
    assets: dict[str, Asset] = field(default_factory=dict)

    def add(self, asset: Asset) -> None:
        if other := self.assets.get(asset.name):
            raise InputError(f"the name '{asset.name}' is already taken by a {other.kind}")
        self.assets[asset.name] = asset

    def read(self, name: str) -> str:
        if name not in self.attachments:
            self.attachments[name] = read_text((self.folder or Path()) / name)
        return self.attachments[name]

    def find(self, name: str, sort: Callable[..., A]) -> A:
        """The asset of that name, which must be of this kind or have this capability."""
        asset, wanted = self.assets.get(name), cast(type[A], sort)
        if isinstance(asset, wanted):
            return asset
        if asset:
            raise InputError(f"'{name}' is a {asset.kind}, not a {wanted.kind}")
        names = [other.name for other in self.assets.values() if isinstance(other, wanted)]
        raise InputError(f"there is no {wanted.kind} '{name}'{suggest(name, names)}")

    def windows(self, texts: list[str]) -> tuple[Window, ...]:
        """A shift's name stands for its windows."""
        windows: list[Window] = []
        for index, text in enumerate(texts):
            with at(index):
                if text not in self.shifts and "did you" in (hint := suggest(text, self.shifts)):
                    with suppress(InputError):
                        hint = "" if parse_window(text, self.zone) else hint
                    if hint:
                        raise InputError(f"there is no shift '{text}'{hint}")
                windows += self.shifts.get(text) or [parse_window(text, self.zone)]
        return tuple(replace(w, holidays=self.holidays) if isinstance(w, Recurring) else w for w in windows)
