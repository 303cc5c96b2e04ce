"""What the guard cuts of the machines: each is turned down, then stopped, and restored after a while."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ehms.control.dispatch.guard.balancing import Balancer
from ehms.control.dispatch.guard.caps import Cap
from ehms.control.dispatch.guard.course import Course
from ehms.control.dispatch.trial import new_offences, stopped, tried
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Values
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import CanBeStopped, TimesItsRuns, can_turn_down
from ehms.series.clock import Instant
from ehms.series.grid import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cut:
    ceiling_kw: float | None
    """The most that the asset may draw; None if it is stopped."""
    saved_kw: float
    """The most that it saves at any moment."""
    cap: Cap
    is_start: bool = False
    """Whether it keeps a machine from starting. Such a cut wears nothing, and so need not be held."""
    made_for: tuple[dict[str, Any], Instant] | None = None
    lowered: dict[str, Any] | None = None
    """The asset's planned setpoints and the end of their step, and what the cut made of them."""


class Shedder:
    def __init__(self, balancer: Balancer) -> None:
        self.balancer, self.estimator, self.site = balancer, balancer.estimator, balancer.site
        self.cuts: dict[str, Cut] = {}
        """In the order in which they were made."""
        self._applied: tuple[Values, Values] = ({}, {})
        """The setpoints that the cuts were last applied to, and the changes that this gave."""
        above_limits = self.site.ranks[: self.site.ranks.index(Rank.LIMIT)]
        self._kept_ranks = [rank for rank in above_limits if rank != Rank.PRODUCTION]

    def in_order(self, batteries: Iterable[str], exempt: set[str]) -> list[str]:
        """What may be cut. A battery that is not listed comes first, since it only gives up its charge."""
        listed = self.site.spec.guard.shed
        return [n for n in (*(name for name in batteries if name not in listed), *listed) if n not in exempt]

    def slow(self, name: str, setpoints: Values, kw: float, until: Instant, cap: Cap) -> float:
        """Turn a machine down by up to `kw`. Returns the kW that this saves under the cap."""
        total = 0.0
        # The meter may fall by less than the machine's own power, so it is slowed again until that is enough.
        while kw - total > POWER_TOLERANCE_KW and (
            saved := self._cut(name, setpoints, kw - total, until, cap)
        ):
            total += saved
        return total

    def stop(self, name: str, setpoints: Values, until: Instant, cap: Cap) -> float:
        if self._must_stay(name, on=True):
            return 0.0
        return self._cut(name, setpoints, None, until, cap)

    def withhold(self, name: str, setpoints: Values, until: Instant, cap: Cap) -> float:
        """Keep a machine from starting."""
        return self._cut(name, setpoints, None, until, cap, is_start=True)

    def courses(
        self, name: str, values: Values, other: dict[str, Any], until: Instant, cap: Cap
    ) -> tuple[Course, Array]:
        """The course of `values`, and how much more a cap sees than with other setpoints for one asset."""
        this, that = (
            Course.of(self.estimator, case, until, cap.start, cap.end)
            for case in (values, {**values, name: other})
        )
        if cap.circuit:
            return this, this.power(name) - that.power(name)
        return this, this.result.meter.grid_kw - that.result.meter.grid_kw

    def _must_stay(self, name: str, on: bool) -> bool:
        machine = self.site.assets[name]
        snapshot = to_the_second(machine, self.estimator.snapshot())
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

    def _cut(
        self, name: str, setpoints: Values, kw: float | None, until: Instant, cap: Cap, is_start: bool = False
    ) -> float:
        """Lower an asset, unless that breaks a rule or saves nothing in the time that matters to the cap.

        Returns the kW that it saves then: on the mean, in the next moment, or at the height of a start.
        """
        values = {**setpoints, **self.amended(setpoints, until)}
        if (lower := self._lowered(name, values[name], kw, until)) is None or lower == values[name]:
            return 0.0
        course, less_kw = self.courses(name, values, lower, until, cap)
        if cap.is_mean:
            saved = course.mean(less_kw, cap.start, cap.end)
        else:
            saved = float(less_kw.max() if is_start else less_kw[0])
        if saved < POWER_TOLERANCE_KW / 2:
            return 0.0
        old, new = tried(self.estimator, values, until), tried(self.estimator, {**values, name: lower}, until)
        if self._breaks_a_rule(old, new):
            return 0.0
        ceiling_kw = None if kw is None else float(new.loads.power[name][0])
        saved_kw = self.cuts.pop(name, Cut(None, 0.0, cap)).saved_kw + float(less_kw.max())
        self.cuts[name] = Cut(ceiling_kw, saved_kw, cap, is_start, (setpoints[name], until), lower)
        self._applied = ({}, {})
        return saved

    def _lowered(
        self, name: str, values: dict[str, Any], kw: float | None, until: Instant
    ) -> dict[str, Any] | None:
        """The asset's setpoints when it is turned down by up to `kw`, or stopped if `kw` is None."""
        asset, snapshot = self.site.assets[name], self.estimator.snapshot()
        if kw is not None:
            able = can_turn_down(self.site.assets).get(name)
            return able.turned_down(to_the_second(asset, snapshot), values, kw, until)[0] if able else None
        return stopped(asset, snapshot) if isinstance(asset, CanBeStopped) else None

    def _offends(self, values: Values, name: str, changed: dict[str, Any], until: Instant) -> bool:
        old, new = (tried(self.estimator, case, until) for case in (values, {**values, name: changed}))
        return self._breaks_a_rule(old, new)

    def _breaks_a_rule(self, old: SimulationResult, new: SimulationResult) -> bool:
        """A discharge that was planned for a machine ends with it, so it is no reason to keep it running."""
        return bool(new_offences(old, new, self._kept_ranks) - self.balancer.averted(new))

    def amended(self, setpoints: Values, until: Instant) -> Values:
        """The cuts, applied to whatever the plan in force now says. One that would break a rule ends."""
        if not self.cuts:
            return {}
        if setpoints != self._applied[0]:
            changes = Values()
            power = tried(self.estimator, setpoints, until).loads.power
            for name, cut in list(self.cuts.items()):
                kw = None if cut.ceiling_kw is None else max(float(power[name][0]) - cut.ceiling_kw, 0)
                is_same = cut.made_for == (setpoints[name], until)
                lower = cut.lowered if is_same else self._lowered(name, setpoints[name], kw, until)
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


def to_the_second(asset: Asset, snapshot: Snapshot) -> Snapshot:
    """The guard acts in any second, so it keeps a machine's run, rest and ramp without a plan's tolerance."""
    return replace(snapshot, lateness=0.0) if isinstance(asset, TimesItsRuns) else snapshot
