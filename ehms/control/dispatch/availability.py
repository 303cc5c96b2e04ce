"""Which assets can be commanded, and what the planner must assume of the others."""

from dataclasses import dataclass
from typing import Literal

from ehms.assets.meter.physics import METER
from ehms.control.dispatch.dispatcher import Dispatcher
from ehms.control.inputs.estimator import Estimator
from ehms.control.operator.overrides import Overrides
from ehms.domain.override import Override
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import HasRate, Switchable
from ehms.series.clock import Instant

_SERVICE = "ehms"
# An asset that has ignored its setpoint is planned around for this long, and then tried again.
_RETRY = 900.0


@dataclass(frozen=True)
class Trouble:
    sort: Literal["unheard", "silent", "refuses", "ignores"]
    cause: str


class Availability:
    def __init__(self, estimator: Estimator, dispatcher: Dispatcher, overrides: Overrides) -> None:
        self.site, self.estimator, self.dispatcher, self.overrides = (
            estimator.site,
            estimator,
            dispatcher,
            overrides,
        )
        self.troubles: dict[str, Trouble] = {}
        self.missing: list[tuple[str, str]] = []
        self.blind = False
        """Too little is known of the plant to command any of it."""
        self._ignoring: dict[str, tuple[Instant, str]] = {}
        self._astray: dict[tuple[str, str], Instant] = {}

    def update(self, now: Instant) -> list[str]:
        """Returns the reasons for a fresh plan."""
        estimator, spared = self.estimator, self.overrides.out_of_service()
        required = [
            key for key, signal in estimator.signals.items() if signal.required and key[0] not in spared
        ]
        self.missing = [key for key in estimator.missing() if key[0] not in spared]
        if len(self.missing) == len(required):  # the link is at fault, and not each asset
            estimator.await_fresh_readings()
        troubles = {name: Trouble("ignores", cause) for name, (_, cause) in self._read_back(now).items()}
        for name, reason in self.dispatcher.refusals.items():
            troubles[name] = Trouble("refuses", f"{name} refuses its setpoint: {reason}")
        for key in sorted(self.missing, key=estimator.awaited.__contains__):
            trouble = Trouble(
                "unheard" if key in estimator.awaited else "silent", f"no reading of {'/'.join(key)}"
            )
            troubles.update({asset.name: trouble for asset in self._depending_on(key[0])})
        can_rest = {asset.name for asset in self.site.commanded if asset.can_rest}
        before, self.troubles = (
            self.troubles,
            {name: own for name, own in troubles.items() if name not in spared and name in can_rest},
        )
        unheard = {name for name, own in self.troubles.items() if own.sort == "unheard"}
        nobody = unheard and all(a.name in unheard | spared or not a.can_rest for a in self.site.commanded)
        was_blind, self.blind = self.blind, bool(nobody) or (METER, "power") in estimator.awaited
        if self.blind:
            return []
        if was_blind:
            return ["signals are back"]
        new = [
            own.cause
            for name, own in self.troubles.items()
            if name not in before or before[name].sort != own.sort
        ]
        return new + [f"{name} is back" for name in before.keys() - self.troubles.keys()]

    def _depending_on(self, name: str) -> list[Asset]:
        """Without a store's level, nothing can safely fill or empty it."""
        return [
            a for a in self.site.commanded if a.name == name or name in a.most_made or name in a.most_taken
        ]

    def _read_back(self, now: Instant) -> dict[str, tuple[Instant, str]]:
        control, estimator = self.site.control, self.estimator
        allowed_delay = 2 * control.repeat + control.lateness
        self._ignoring = {name: own for name, own in self._ignoring.items() if 0 <= now - own[0] < _RETRY}
        astray, self._astray = self._astray, {}
        for asset, values in self.dispatcher.in_force(now).items():
            for name, told in values.items() if asset not in self.troubles else ():
                signal, sample = estimator.signals.get((asset, name)), estimator.latest((asset, name))
                if not (signal and signal.required and signal.kind != "number" and sample):
                    continue
                since = self.dispatcher.since(asset, name)
                if signal.to_json(sample[1]) == told or sample[0] <= since:
                    continue
                if (asset, name) not in astray:  # it may only have forgotten
                    self.dispatcher.repeat(asset)
                self._astray[asset, name] = first = min(astray.get((asset, name), now), now)
                if sample[0] - max(first, since) > allowed_delay:
                    cause = f"{asset} does not follow its setpoint: {name} is {sample[1]:g}, not {told:g}"
                    self._ignoring[asset] = (now, cause)
        return self._ignoring

    def holds(self, until: Instant) -> tuple[Override, ...]:
        """The operators' overrides, and one until the plan's end for each asset in trouble."""
        holds = [
            own for own in self.overrides.active.values() if own.asset and own.asset not in self.troubles
        ]
        known = self.estimator.known()
        for name, trouble in () if self.blind else self.troubles.items():
            asset, rate = self.site.assets[name], known.get((name, "rate"))
            # One that is under local control is taken to go on as it is.
            runs = (
                trouble.sort in ("refuses", "ignores")
                and isinstance(asset, Switchable)
                and known.get((name, "on"))
            )
            if runs and rate is not None and isinstance(asset, HasRate):
                rate = min(max(rate, asset.rate.low), asset.rate.high)
            holds.append(
                Override(
                    trouble.sort,
                    "on" if runs else "off",
                    name,
                    until,
                    _SERVICE,
                    rate if runs else None,
                    trouble.cause,
                )
            )
        return tuple(holds)

    def withheld(self, now: Instant, planned_with: tuple[Override, ...]) -> set[str]:
        """The assets that get no setpoint: they are not ours to command, or the plan is wrong about them."""

        def marks(holds: tuple[Override, ...]) -> set[tuple[str, str, str]]:
            return {
                (str(own.asset), own.id, "" if own.by == _SERVICE else own.action)
                for own in holds
                if own.action != "target" and own.until > now and own.id != "refuses"
            }

        outdated = {asset for asset, *_ in marks(planned_with) ^ marks(self.holds(now + 1))}
        unheard = {name for name, trouble in self.troubles.items() if trouble.sort == "unheard"}
        return outdated | unheard | self.overrides.out_of_service()
