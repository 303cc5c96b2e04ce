"""Sends the current step of the plan in force."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

from ehms.control.messages import Ack, Outbound, Setpoint
from ehms.history.store import History
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant
from ehms.site.spec import ControlSpec


@dataclass
class _Command:
    setpoint: Setpoint
    changed: Instant
    """When the asset was first sent these values."""
    sent: Instant | None = None


class Dispatcher:
    def __init__(self, control: ControlSpec, history: History, send: Callable[[Outbound], bool]) -> None:
        self.control, self.history, self.send = control, history, send
        self._commands: dict[str, _Command] = {}
        self.refusals: dict[str, str] = {}

    def dispatch(self, now: Instant, number: int, plan: Plan, amendments: Values) -> None:
        """Record, then send, what is new; repeat the rest when it is due."""
        if (index := plan.grid.index(now)) is None:
            return
        start, end = plan.grid.edges[index : index + 2].tolist()
        # Valid a little into the next step, so that the PLC does not fall back between two setpoints.
        until = end + self.control.lateness
        setpoints = []
        for asset, values in plan.steps[index].setpoints.items():
            changes = amendments.get(asset, {})
            name = f"{number}-{index}-{asset}" + f"-{zlib.crc32(repr(changes).encode()):08x}" * bool(changes)
            setpoints.append(Setpoint(name, asset, number, start, until, {**values, **changes}))
        known = {command.setpoint.id for command in self._commands.values()}
        if new := [setpoint for setpoint in setpoints if setpoint.id not in known]:
            with self.history.transaction():
                for s in new:
                    self.history.add_setpoint(
                        s.id, now, s.asset, s.plan, s.valid_from, s.valid_until, s.values
                    )
        for setpoint in new:
            before = self._commands.get(setpoint.asset)
            unchanged = before is not None and before.setpoint.values == setpoint.values
            self._commands[setpoint.asset] = _Command(
                setpoint, before.changed if before and unchanged else now
            )
        for setpoint in setpoints:
            command = self._commands[setpoint.asset]
            due = command.sent is None or not 0 <= now - command.sent < self.control.repeat
            if due and self.send(setpoint):
                command.sent = now

    def acknowledge(self, ack: Ack) -> None:
        """A late answer to an earlier setpoint says nothing about the one in force."""
        command = self._commands.get(ack.asset)
        if command is None or command.setpoint.id != ack.setpoint_id:
            return
        if ack.accepted:
            self.refusals.pop(ack.asset, None)
        else:
            self.refusals[ack.asset] = ack.reason or "no reason given"

    def in_force(self, now: Instant, within: float = float("inf")) -> dict[str, dict[str, float]]:
        """What each asset was sent and has not refused, if it changed within the last so many seconds."""
        return {
            asset: command.setpoint.values
            for asset, command in self._commands.items()
            if command.sent is not None
            and asset not in self.refusals
            and now < min(command.setpoint.valid_until, command.changed + within)
        }
