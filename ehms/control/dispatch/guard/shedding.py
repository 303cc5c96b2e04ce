"""What the guard cuts of the machines: each is turned down, then stopped, and restored after a while."""

import logging
from dataclasses import dataclass, replace
from typing import Any

from ehms.control.dispatch.guard.balancing import Balancer
from ehms.control.dispatch.guard.caps import Cap
from ehms.control.dispatch.trial import new_offences, stopped, tried
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Values
from ehms.plugin.capabilities import CanBeStopped, TimesItsRuns, can_turn_down
from ehms.series.clock import Instant

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cut:
    ceiling_kw: float | None
    """The most that the asset may draw; None if it is stopped."""
    saved_kw: float
    cap: Cap
    is_start: bool = False
    """Whether it keeps a machine from starting. Such a cut wears nothing, and so need not be held."""


class Shedder:
    def __init__(self, balancer: Balancer) -> None:
        self.balancer, self.estimator, self.site = balancer, balancer.estimator, balancer.site
        self.cuts: dict[str, Cut] = {}
        """In the order in which they were made."""
        self._applied: tuple[Values, Values] = ({}, {})
        """The setpoints that the cuts were last applied to, and the changes that this gave."""
        above_limits = self.site.ranks[: self.site.ranks.index(Rank.LIMIT)]
        self._kept_ranks = [rank for rank in above_limits if rank != Rank.PRODUCTION]

    def slow(self, name: str, setpoints: Values, kw: float, until: Instant, cap: Cap) -> float:
        """Turn a machine down by up to `kw`. Returns the kW that the meter falls by."""
        values, total = {**setpoints, **self.amended(setpoints, until)}, 0.0
        # The meter may fall by less than the machine's own power, so it is slowed again until that is enough.
        while kw - total > POWER_TOLERANCE_KW and (saved := self._cut(name, values, kw - total, until, cap)):
            total += saved
        return total

    def stop(self, name: str, setpoints: Values, until: Instant, cap: Cap) -> float:
        if self._must_stay(name, on=True):
            return 0.0
        return self._cut(name, {**setpoints, **self.amended(setpoints, until)}, None, until, cap)

    def withhold(self, name: str, setpoints: Values, until: Instant, cap: Cap) -> float:
        """Keep a machine from starting."""
        if saved := self.stop(name, setpoints, until, cap):
            self.cuts[name] = replace(self.cuts[name], is_start=True)
        return saved

    def _must_stay(self, name: str, on: bool) -> bool:
        """The guard acts in any second, so it keeps a minimum run or rest without a plan's tolerance."""
        machine, snapshot = self.site.assets[name], replace(self.estimator.snapshot(), lateness=0.0)
        if not isinstance(machine, TimesItsRuns) or machine.is_on(snapshot) != on:
            return False
        return machine.cut_short_at(snapshot, snapshot.grid.start) is not None

    def restore(self, name: str, setpoints: Values, until: Instant) -> bool:
        """End a cut, unless that would break a rule, such as the machine's minimum rest."""
        amended = self.amended(setpoints, until)
        if name in amended and (
            self._must_stay(name, on=False)
            or self._offends({**setpoints, **amended}, name, setpoints[name], until)
        ):
            return False
        self.stand_down({name})
        log.info("the guard restores %s", name)
        return True

    def _cut(self, name: str, values: Values, kw: float | None, until: Instant, cap: Cap) -> float:
        """Lower an asset in `values`, unless that breaks a rule. Returns the kW that the meter falls by."""
        if (lower := self._lowered(name, values[name], kw, until)) is None:
            return 0.0
        old, new = tried(self.estimator, values, until), tried(self.estimator, {**values, name: lower}, until)
        saved = float(old.meter.grid_kw[0] - new.meter.grid_kw[0])
        if saved < POWER_TOLERANCE_KW / 2 or self._breaks_a_rule(old, new):
            return 0.0
        earlier = self.cuts.pop(name, Cut(None, 0.0, cap))
        self.cuts[name] = Cut(
            None if kw is None else float(new.loads.power[name][0]), earlier.saved_kw + saved, cap
        )
        values[name], self._applied = lower, ({}, {})
        return saved

    def _lowered(
        self, name: str, values: dict[str, Any], kw: float | None, until: Instant
    ) -> dict[str, Any] | None:
        """The asset's setpoints when it is turned down by up to `kw`, or stopped if `kw` is None."""
        asset, snapshot = self.site.assets[name], self.estimator.snapshot()
        if kw is not None:
            able = can_turn_down(self.site.assets).get(name)
            return able.turned_down(snapshot, values, kw, until)[0] if able else None
        return stopped(asset, snapshot) if isinstance(asset, CanBeStopped) else None

    def _offends(self, values: Values, name: str, changed: dict[str, Any], until: Instant) -> bool:
        old, new = (tried(self.estimator, case, until) for case in (values, {**values, name: changed}))
        return self._breaks_a_rule(old, new)

    def _breaks_a_rule(self, old: SimulationResult, new: SimulationResult) -> bool:
        """A discharge that was planned for a machine ends with it, so it is no reason to keep it running."""
        averted = {self.site.tariff.export.over_limit.key} if self.balancer.averts_export(new) else set()
        return bool(new_offences(old, new, self._kept_ranks) - averted)

    def amended(self, setpoints: Values, until: Instant) -> Values:
        """The cuts, applied to whatever the plan in force now says. One that would break a rule ends."""
        if not self.cuts:
            return {}
        if setpoints != self._applied[0]:
            changes = Values()
            power = tried(self.estimator, setpoints, until).loads.power
            for name, cut in list(self.cuts.items()):
                kw = None if cut.ceiling_kw is None else max(float(power[name][0]) - cut.ceiling_kw, 0)
                lower = self._lowered(name, setpoints[name], kw, until)
                if lower is None or self._offends({**setpoints, **changes}, name, lower, until):
                    del self.cuts[name]
                elif lower != setpoints[name]:
                    changes[name] = lower
            self._applied = (setpoints, changes)
        return self._applied[1]

    def stand_down(self, assets: set[str] | None = None) -> None:
        """End the cuts of these assets, or of all."""
        if ending := self.cuts.keys() if assets is None else self.cuts.keys() & assets:
            self.cuts, self._applied = {n: cut for n, cut in self.cuts.items() if n not in ending}, ({}, {})
