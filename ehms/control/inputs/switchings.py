"""Follows each start and stop from its command until the machine reports it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ehms.assets.parts.switching.physics import RUNS, Machine
from ehms.domain.snapshot import Snapshot
from ehms.plugin.messages import Key
from ehms.series.clock import Instant
from ehms.series.grid import Array, held
from ehms.site.site import Site

# Seconds that a machine is given to reach a new rate and power, and the meter to show it.
RAMP = 120.0


class Switchings:
    def __init__(self, site: Site, checkpoint: Mapping[str, Any]) -> None:
        self.control, self.machines = site.control, site.having(Machine)
        self.pending: dict[str, tuple[bool, Instant]] = {
            name: (on, time) for name, (on, time) in checkpoint.items() if name in self.machines
        }
        """For each machine that has yet to report it: whether it was switched on or off, and when."""

    def allowed_delay(self, asset: str, on: bool) -> float:
        """The seconds that an asset may take to follow a setpoint. Its first copy may get lost."""
        machine = self.machines.get(asset)
        start_delay = machine.switching.start_delay if machine and on else 0.0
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

    def actual(
        self,
        machine: Machine,
        snapshot: Snapshot,
        measured: Mapping[str, Array],
        commanded: Mapping[str, float],
        taken_as: bool | None,
    ) -> dict[str, Array]:
        """What a machine did, where a start counts from its command. `taken_as` overrules its reports."""
        state, reported = machine.state(snapshot), measured["on"]
        runs = held(reported, state.on and not state.starting) > 0.5
        is_pending, time = self.pending.get(machine.name, (False, 0.0))
        in_time = snapshot.grid.starts < time + self.allowed_delay(machine.name, True)
        on = runs | (is_pending & in_time & (np.cumsum(runs) == 0))
        if taken_as is not None:
            on = np.full(len(on), taken_as)
        actual = machine.actual(snapshot, {**measured, "on": on * 1.0}, commanded)
        return {**actual, RUNS: runs & on, "seen": ~np.isnan(reported)}
