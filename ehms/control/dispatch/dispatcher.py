"""Records setpoints, sends them, and repeats them while they are in force."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ehms.control.dispatch.withdrawal import Withdrawals
from ehms.control.links import broadcast
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.planning.plan import Values
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Ack, Setpoint
from ehms.series.clock import Instant
from ehms.site.site import Site

# Seconds after a link is back at which setpoints are sent again. If the broker was restarted, the gateway
# may reconnect later than the service.
_AFTER_RECONNECTION = (0.0, 3.0, 10.0, 30.0)


@dataclass
class _Command:
    setpoint: Setpoint
    origin: str
    """The plan and the step that the setpoint comes from."""
    changed: dict[str, Instant]
    """For each value, when the asset was first sent it without a break."""
    sent: Instant | None = None
    is_late: bool = False
    """Whether the first try to send it failed."""


class Dispatcher:
    def __init__(self, site: Site, record: Recorder, drivers: Mapping[str, Driver]) -> None:
        self.control, self.record, self.drivers = site.control, record, drivers
        self._withdrawals = Withdrawals(site, record, drivers)
        self._connected: set[str] = set()
        self._repeats: list[Instant] = []
        self._commands: dict[str, _Command] = {}
        self.refusals: dict[str, str] = {}
        self.sent = 0

    def dispatch(
        self,
        now: Instant,
        number: int,
        step: int | str,
        span: tuple[Instant, Instant],
        setpoints: Values,
        amended: Collection[str],
    ) -> None:
        """Record and then send each new setpoint, and repeat the others when that is due.

        `amended` names the assets whose setpoints the guard, the reserve or the deadband has changed.
        """
        # A setpoint is valid a little into the next step, so that the PLC does not take over between two.
        start, until = span[0], span[1] + self.control.lateness
        origin = f"{number}-{step}"
        with self.record.transaction():
            for asset, values in setpoints.items():
                before = self._commands.get(asset)
                if before and before.origin == origin and before.setpoint.values == values:
                    continue
                s = Setpoint(f"{origin}-{asset}", asset, number, start, until, values)
                if asset in amended or (before and before.origin == origin):
                    s = replace(s, id=f"{s.id}-{self.sent}-{now:.0f}")
                self.record.write(History.add_setpoint, s.id, now, asset, number, start, until, values)
                going_on = before and before.sent is not None and now < before.setpoint.valid_until
                changed = {
                    name: before.changed[name]
                    if before and going_on and before.setpoint.values.get(name) == value
                    else now
                    for name, value in values.items()
                }
                self._commands[asset] = _Command(s, origin, changed)
        for command in (self._commands[asset] for asset in setpoints):
            due = command.sent is None or not 0 <= now - command.sent < self.control.repeat
            if due and broadcast(self.drivers, command.setpoint):
                if command.is_late:
                    command.changed = dict.fromkeys(command.changed, now)
                command.sent, self.sent = now, self.sent + 1
            command.is_late = command.sent is None
        commands = (self._commands[asset] for asset in setpoints)
        self._withdrawals.note(now, [command.setpoint for command in commands if command.sent == now])

    def withdraw(self, now: Instant, assets: Collection[str]) -> None:
        """Make these assets' setpoints expire at once. Call it on each tick, since a link may be down."""
        for asset in self._withdrawals.withdraw(now, assets):
            self._commands.pop(asset, None)

    def take_over(self, old: "Dispatcher", site: Site) -> None:
        """The site file was reloaded; what was sent under the old one is still in force."""
        for asset in site.commanded:
            command = old._commands.get(asset.name)
            if command and command.setpoint.values.keys() == asset.setpoints.keys():
                self._commands[asset.name] = command
        self.refusals = {asset: why for asset, why in old.refusals.items() if asset in self._commands}

    def repeat(self, asset: str | None = None) -> None:
        """Make the setpoint of one asset, or of all, due again at once."""
        for command in [self._commands[asset]] if asset else self._commands.values():
            command.sent = command.sent and command.sent - self.control.repeat

    def repeat_after_reconnection(self, now: Instant) -> None:
        connected = {name for name, driver in self.drivers.items() if driver.connected}
        if connected - self._connected:
            is_back = bool(self._commands)
            self._repeats = [now + seconds for seconds in _AFTER_RECONNECTION] if is_back else [now]
        self._connected = connected
        if any(moment <= now for moment in self._repeats):
            self._repeats = [moment for moment in self._repeats if moment > now]
            self.repeat()
            self._withdrawals.repeat()

    def shift(self, seconds: float) -> None:
        """The clock has jumped by so many seconds."""
        self._withdrawals.shift(seconds)
        for command in self._commands.values():
            command.changed = {name: since + seconds for name, since in command.changed.items()}
            command.setpoint = replace(command.setpoint, valid_until=command.setpoint.valid_until + seconds)

    def acknowledge(self, ack: Ack) -> None:
        """A late answer to an earlier setpoint says nothing about the one in force."""
        self._withdrawals.acknowledge(self.record.now(), ack)
        command = self._commands.get(ack.asset)
        if command is None or command.setpoint.id != ack.setpoint_id:
            return
        if ack.accepted:
            self.refusals.pop(ack.asset, None)
        else:
            self.refusals[ack.asset] = ack.reason or "no reason given"

    def since(self, asset: str, name: str) -> Instant:
        return self._commands[asset].changed[name]

    def last_sent(self) -> Values:
        """Each asset's last published setpoint, or the one from before a restart while it is still valid."""
        sent = {asset: c.setpoint for asset, c in self._commands.items() if c.sent is not None}
        return {
            asset: s.values for asset, s in (self._withdrawals.standing(self.record.now()) | sent).items()
        }

    def in_force(self, now: Instant, within: float = float("inf")) -> Values:
        """What each asset was sent and has not refused, if it changed within the last so many seconds."""
        return {
            asset: command.setpoint.values
            for asset, command in self._commands.items()
            if command.sent is not None
            and asset not in self.refusals
            and now < min(command.setpoint.valid_until, max(command.changed.values()) + within)
        }
