"""Follows each start and stop from its command until the machine reports it."""

from collections.abc import Mapping
from typing import Any

from ehms.plugin.capabilities import TimesItsRuns
from ehms.plugin.messages import Key
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid
from ehms.site.site import Site

# Seconds that a machine is given to reach a new rate and power, and the meter to show it.
RAMP = 120.0
# A start may take this many times as long as stated. A warm-up of hours is never exact to the minute.
_SLOWEST_START = 1.25


class Switchings:
    def __init__(self, site: Site, checkpoint: Mapping[str, Any]) -> None:
        self.control, self.machines = site.control, site.having(TimesItsRuns)
        self.pending: dict[str, tuple[bool, Instant]] = {
            name: (on, time) for name, (on, time) in checkpoint.items() if name in self.machines
        }
        """For each machine that has yet to report it: whether it was switched on or off, and when."""

    def allowed_delay(self, asset: str, on: bool) -> float:
        """The seconds that an asset may take to follow a setpoint. Its first copy may get lost."""
        machine = self.machines.get(asset)
        start_delay = _SLOWEST_START * machine.start_delay if machine and on else 0.0
        return start_delay + 2 * self.control.repeat + self.control.lateness

    def note_commands(
        self,
        now: Instant,
        before: Mapping[str, Mapping[str, float]],
        commanded: Mapping[str, Mapping[str, float]],
    ) -> None:
        """Only a change counts, so that a machine that has tripped is not taken to be starting."""
        for name in self.machines.keys() & commanded.keys():
            on = bool(commanded[name]["on"])
            if on != before.get(name, {}).get("on") and self.pending.get(name, (None,))[0] != on:
                self.pending[name] = (on, now)

    def settle(self, now: Instant, known: Mapping[Key, float]) -> None:
        """Forget each command that was carried out, or whose time is up."""
        self.pending = {
            name: (on, time)
            for name, (on, time) in self.pending.items()
            if known.get((name, "on")) != on and now < time + self.allowed_delay(name, on)
        }

    def cancel(self, asset: str) -> None:
        """The asset has said that it will not follow."""
        self.pending.pop(asset, None)

    def shift(self, seconds: float) -> None:
        self.pending = {name: (on, time + seconds) for name, (on, time) in self.pending.items()}

    def is_starting(self, asset: str, grid: TimeGrid) -> Array:
        """The steps in which a start that is under way still has time."""
        on, time = self.pending.get(asset, (False, 0.0))
        return on & (grid.starts < time + self.allowed_delay(asset, True))
