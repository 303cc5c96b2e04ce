"""Which assets can be commanded, and what the planner must assume of the others."""

from dataclasses import dataclass, replace
from enum import Enum

from ehms.assets.meter.physics import METER
from ehms.control.dispatch.dispatcher import Dispatcher
from ehms.control.inputs.estimator import Estimator
from ehms.control.operator.overrides import Overrides
from ehms.control.triggers import Reason, Triggers
from ehms.domain.override import Override
from ehms.plugin.asset import STATUS_SIGNALS, Asset
from ehms.plugin.capabilities import HasBias, HasRate, Switchable
from ehms.plugin.messages import Key
from ehms.series.clock import Instant

# The author of the overrides that the service makes itself.
_SERVICE = "ehms"
# Seconds. An asset that has ignored its setpoint is planned around for this long, and then tried again.
_RETRY = 900.0
# Seconds. After a start or an outage, the plant has this long to report before its silence is an alarm.
_SETTLING = 10.0


class Fault(Enum):
    """Stored snapshots hold the value as the id of the asset's override."""

    UNHEARD = "unheard"
    """A signal has not come since the start, or since the link came back."""
    SILENT = "silent"
    """A signal has gone stale."""
    REFUSES = "refuses"
    IGNORES = "ignores"
    LOCAL = "local"
    """It reports that it is under local control."""
    TRIPPED = "fault"
    """It reports a fault."""


@dataclass(frozen=True)
class Trouble:
    fault: Fault
    cause: str
    """For people to read."""
    signal: Key | None = None
    """The signal that is missing, if that is the fault."""


class Availability:
    def __init__(
        self,
        now: Instant,
        estimator: Estimator,
        dispatcher: Dispatcher,
        overrides: Overrides,
        triggers: Triggers,
    ) -> None:
        self.site, self.estimator, self.dispatcher = estimator.site, estimator, dispatcher
        self.overrides, self.triggers = overrides, triggers
        self.troubles: dict[str, Trouble] = {}
        self.missing: list[Key] = []
        self.blind = False
        """Too little is known of the plant to command any of it."""
        self._in_view_since = now
        self._ignoring: dict[str, tuple[Instant, Trouble]] = {}
        self._disagrees_since: dict[Key, Instant] = {}

    @property
    def in_shadow(self) -> bool:
        return self.site.control.mode == "shadow" or self.overrides.shadow

    def is_settling(self, now: Instant) -> bool:
        return 0 <= now - self._in_view_since < _SETTLING

    def reaches_plant(self, now: Instant) -> bool:
        """Whether setpoints get through to the plant, or no asset is in service to get any."""
        nobody = {asset.name for asset in self.site.commanded} <= self.overrides.out_of_service()
        return not self.blind and bool(self.dispatcher.in_force(now) or self.dispatcher.refusals or nobody)

    def update(self, now: Instant) -> None:
        """Find the assets in trouble, and ask for a fresh plan if they have changed."""
        estimator, exempt = self.estimator, self.overrides.out_of_service()
        required = [
            key for key, signal in estimator.signals.items() if signal.required and key[0] not in exempt
        ]
        self.missing = [key for key in estimator.missing() if key[0] not in exempt]
        if len(self.missing) == len(required):  # the link is at fault, and not each asset
            estimator.await_fresh_readings()
        before, was_blind = self.troubles, self.blind
        watched = {asset.name for asset in self.site.commanded if asset.can_rest} - exempt
        self.troubles = {name: trouble for name, trouble in self._find(now).items() if name in watched}
        self.blind = (bool(watched) and self._unheard() == watched) or (METER, "power") in estimator.awaited
        for name, trouble in self.troubles.items():
            if trouble.signal is None:
                estimator.switchings.cancel(name)
        if self.blind:
            return
        if was_blind:
            self._in_view_since = now
            self.triggers.add(Reason.SIGNALS_BACK)
            return
        for name, trouble in self.troubles.items():
            is_new = name not in before or before[name].fault is not trouble.fault
            if is_new or (trouble.fault is Fault.LOCAL and trouble != before[name]):
                self.triggers.add(Reason.ASSET_IN_TROUBLE, trouble.cause)
        for name in before.keys() - self.troubles.keys():
            self.triggers.add(Reason.ASSET_BACK, f"{name} is back")

    def _find(self, now: Instant) -> dict[str, Trouble]:
        """Of an asset's several faults, the one found last counts, so they are sought from mild to grave."""
        self._read_back(now)
        reported = self._reported()
        for name, trouble in self.troubles.items():
            # Its signal was the reason why it did not follow, so nothing is left to wait for.
            if trouble.fault in (Fault.LOCAL, Fault.TRIPPED) and name not in reported:
                self._ignoring.pop(name, None)
                self.dispatcher.refusals.pop(name, None)
        troubles = {name: trouble for name, (_, trouble) in self._ignoring.items()}
        for name, reason in self.dispatcher.refusals.items():
            troubles[name] = Trouble(Fault.REFUSES, f"{name} refuses its setpoint: {reason}")
        troubles |= reported
        awaited = self.estimator.awaited
        for key in sorted(self.missing, key=awaited.__contains__):
            fault = Fault.UNHEARD if key in awaited else Fault.SILENT
            for asset in self._depending_on(key[0]):
                troubles[asset.name] = Trouble(fault, f"no reading of {'/'.join(key)}", key)
        return troubles

    def _reported(self) -> dict[str, Trouble]:
        """The assets whose signal `local` or `fault` is true."""
        known, signals, troubles = self.estimator.known(), self.estimator.signals, {}
        for asset in self.site.commanded:
            name = asset.name
            raised = {
                key
                for key, signal in STATUS_SIGNALS.items()
                if known.get((name, key)) and signals[name, key] is signal
            }
            if "fault" in raised:
                troubles[name] = Trouble(Fault.TRIPPED, f"{name} reports a fault, and is planned as stopped")
            elif raised:
                state = "running" if isinstance(asset, Switchable) and known.get((name, "on")) else "stopped"
                cause = f"{name} is under local control, and is planned as {state}"
                troubles[name] = Trouble(Fault.LOCAL, cause)
        return troubles

    def _unheard(self) -> set[str]:
        return {name for name, trouble in self.troubles.items() if trouble.fault is Fault.UNHEARD}

    def _depending_on(self, name: str) -> list[Asset]:
        """Without a store's level, nothing can safely fill or empty it."""
        return [
            a for a in self.site.commanded if a.name == name or name in a.most_made or name in a.most_taken
        ]

    def _read_back(self, now: Instant) -> None:
        """Note each asset that keeps reporting another state than it was sent."""
        estimator = self.estimator
        self._ignoring = {
            name: noted for name, noted in self._ignoring.items() if 0 <= now - noted[0] < _RETRY
        }
        disagreed, self._disagrees_since = self._disagrees_since, {}
        for asset, values in self.dispatcher.in_force(now).items():
            for name, sent in values.items() if asset not in self.troubles else ():
                signal, sample = estimator.signals.get((asset, name)), estimator.latest((asset, name))
                if not (signal and signal.required and signal.kind != "number" and sample):
                    continue
                since = self.dispatcher.since(asset, name)
                if signal.to_json(sample[1]) == sent or sample[0] <= since:
                    continue
                if (asset, name) not in disagreed:  # the device may only have lost its setpoint
                    self.dispatcher.repeat(asset)
                self._disagrees_since[asset, name] = first = min(disagreed.get((asset, name), now), now)
                if sample[0] - max(first, since) > estimator.switchings.allowed_delay(asset, bool(sent)):
                    cause = f"{asset} does not follow its setpoint: {name} is {sample[1]:g}, not {sent:g}"
                    self._ignoring[asset] = (now, Trouble(Fault.IGNORES, cause))

    def holds(self, until: Instant) -> tuple[Override, ...]:
        """The operators' overrides, and one until the plan's end for each asset in trouble."""
        active, known = self.overrides.active.values(), self.estimator.known()
        holds = [hold for hold in active if hold.asset and hold.asset not in self.troubles]
        for name, trouble in () if self.blind else self.troubles.items():
            hold = Override(trouble.fault.value, "off", name, until, _SERVICE, reason=trouble.cause)
            asset, rate = self.site.assets[name], known.get((name, "rate"))
            # A machine that runs under local control is taken to go on as it is.
            is_local = trouble.fault in (Fault.REFUSES, Fault.IGNORES, Fault.LOCAL)
            if is_local and isinstance(asset, Switchable) and known.get((name, "on")):
                if rate is not None and isinstance(asset, HasRate):
                    if isinstance(asset, HasBias):
                        rate /= asset.bias(self.estimator.snapshot()).rate
                    rate = min(max(rate, asset.rate.low), asset.rate.high)
                hold = replace(hold, action="on", value=rate)
            holds.append(hold)
        return tuple(holds)

    def held(self, until: Instant) -> set[str]:
        """The assets whose setpoints only a plan may choose."""
        return {str(hold.asset) for hold in self.holds(until)}

    def held_off(self, until: Instant) -> set[str]:
        """The assets that are ours to command, and are to be at rest."""
        return {str(hold.asset) for hold in self.holds(until) if hold.action == "off"} - self._unheard()

    def withheld(self, now: Instant, planned_with: tuple[Override, ...]) -> set[str]:
        """The assets that get no setpoint: they are not ours to command, or the plan is wrong about them."""

        def in_effect(holds: tuple[Override, ...]) -> set[tuple[str, str, str]]:
            return {
                (str(hold.asset), hold.id, "" if hold.by == _SERVICE else hold.action)
                for hold in holds
                if hold.action != "target" and hold.until > now and not _is_for_refusal(hold)
            }

        outdated = {asset for asset, *_ in in_effect(planned_with) ^ in_effect(self.holds(now + 1))}
        return outdated | self._unheard() | self.overrides.out_of_service()


def _is_for_refusal(hold: Override) -> bool:
    """An asset that refuses is still sent setpoints, because only its answer shows that it is back."""
    return hold.by == _SERVICE and hold.id == Fault.REFUSES.value
