"""Tries a site with some of its rules relaxed: roughly, to find candidates, and by planning, to be sure."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, TypeAlias

import numpy as np

from ehms.domain.checks import Shortfall
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.errors import InputError, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Effort, highs
from ehms.planning.explain.relaxations import RuleRelaxation
from ehms.planning.formulate import formulate_site
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.planner import make_plan
from ehms.plugin.capabilities import HasRate
from ehms.site.loading import recorded_site
from ehms.site.site import Site

# A relaxation helps if it takes at least this share off the shortfall.
HELPS = 0.02
NONE = 1e-6
# The shortfall that stands for a model with no solution, or none in the time.
IMPOSSIBLE = 1e9
_ESTIMATE_SECONDS = 2.0
# A plan may take this share of the time that is left.
_PLAN_TIME = 0.6

Relaxed: TypeAlias = Mapping[RuleRelaxation, float]
Subject: TypeAlias = tuple[str, str]
"""An asset and a rank."""


class Method(Enum):
    """From the quickest to the surest. Only a plan has the feeder, which takes several rounds to solve."""

    LP = auto()
    MILP = auto()
    PLAN = auto()


@dataclass(frozen=True)
class Outcome:
    """What is left of the shortfall in a verified plan."""

    total: float
    worst: str


class Trials:
    def __init__(
        self, site: Site, snapshot: Snapshot, plan: Plan | None, of: Subject, deadline: Deadline
    ) -> None:
        self.site, self.of, self.deadline, self.method = site, of, deadline, Method.LP
        previous = plan.setpoints() if plan else {}
        self.snapshot = replace(snapshot, margin=0.0, previous=previous, typical_day=None, next_days=None)
        if plan:
            self.snapshot = replace(self.snapshot, terminal_targets=plan.outlook)
        self.missed = {(shortfall.name, shortfall.rank) for shortfall in plan.shortfalls} if plan else set()
        """The subjects of the plan's shortfalls. An estimate may miss nothing else."""
        self._before = site.simulate(self.snapshot, previous) if plan else None
        self._outcomes: dict[object, Outcome | None] = {}

    def _build(self, relaxed: Relaxed, with_feeder: bool) -> tuple[Site, Snapshot]:
        record: dict[str, Any] = deepcopy(self.site.to_record())
        limits, overrides = list(self.snapshot.limits), list[Any](self.snapshot.overrides)
        for relaxation, share in relaxed.items():
            (*parents, key), written = relaxation.place, relaxation.relaxed(share)
            if parents == ["limits"]:
                limits[int(key)] = replace(limits[int(key)], limit_kw=float(str(written).split()[0]))
            elif parents == ["overrides"]:
                overrides[int(key)] = None
            else:
                node: Any = record
                for parent in parents:
                    node = node.setdefault(parent, {}) if isinstance(node, dict) else node[parent]
                node[key] = written
                if written is None and isinstance(node, dict):
                    del node[key]
        record["dependencies"] = list(filter(None, record.get("dependencies", ())))
        if not with_feeder:
            record["feeder"] = None
        snapshot = replace(self.snapshot, limits=tuple(limits), overrides=tuple(filter(None, overrides)))
        return recorded_site(record), snapshot if with_feeder else replace(snapshot, previous={})

    def contradicts(self, relaxed: Relaxed) -> bool:
        """Whether the site file would be refused, as it is with a store's `max` above its capacity."""
        try:
            self._build(relaxed, with_feeder=False)
        except InputError:
            return True
        return False

    def estimate(self, relaxed: Relaxed, hours_of: str | None = None) -> float:
        """The least amount of the shortfall under relaxed rules.

        With `hours_of`, it is instead the fewest hours at full rate in which that process avoids it.
        """
        if self.method is Method.PLAN and not hours_of:
            outcome = self.outcome(relaxed) if relaxed else None
            return outcome.total if outcome else self._total(self._before)
        try:
            site, snapshot = self._build(relaxed, with_feeder=False)
        except InputError:  # relaxed this far, the rule contradicts another
            return IMPOSSIBLE
        formulation = formulate_site(site, snapshot)
        problem, cost = formulation.problem, np.zeros(len(formulation.problem.cost))
        for slack in formulation.model.slacks:
            columns, subject = formulation.columns(slack.variable), _subject(slack.constraint)
            if subject == self.of and not hours_of:
                cost[columns] = slack.weights
            elif subject == self.of or (subject not in self.missed and self._matters(slack.constraint.rank)):
                problem = problem.fixing(columns, np.zeros(len(columns)))
        if hours_of and isinstance(process := site.assets[hours_of], HasRate):
            rate = formulation.columns(formulation.model.setpoints[hours_of]["rate"])
            cost[rate] = snapshot.grid.hours / process.rate.high
        problem = problem.minimising(cost)
        effort = Effort(min(self.deadline.left, _ESTIMATE_SECONDS), 0.005)
        x = highs.solve(problem.relaxed() if self.method is Method.LP else problem, effort).x
        return IMPOSSIBLE if x is None else problem.objective(x)

    def outcome(self, relaxed: Relaxed) -> Outcome | None:
        """Plans under relaxed rules. None unless that plan falls less short, and needs the relaxation to."""
        key = tuple((way.place, way.relaxed(share)) for way, share in relaxed.items())
        if key not in self._outcomes and self.deadline.left:
            self._outcomes[key] = self._planned(relaxed)
        return self._outcomes.get(key)

    def _planned(self, relaxed: Relaxed) -> Outcome | None:
        try:
            site, snapshot = self._build(relaxed, with_feeder=True)
            # The cost is of no interest here, so any gap will do.
            options = Options(gap=1.0, time_limit=_PLAN_TIME * self.deadline.left, improve_for=0.0)
            setpoints = make_plan(site, snapshot, options).setpoints()
        except (InputError, NoResultError):
            return None
        result = site.simulate(snapshot, setpoints)
        # A plan that the unchanged rules allow too owes its gain to a longer search.
        if not self._is_better(result) or self._is_better(self.site.simulate(self.snapshot, setpoints)):
            return None
        if not (left := self._own(result)):
            return Outcome(0.0, "")
        worst = max(left, key=lambda found: found.amount / found.constraint.scale)
        before = max((found.amount for found in self._own(self._before)), default=np.inf)
        is_as_large = worst.amount > (1 - HELPS) * before
        size = f"{worst.amount:.3g} {worst.constraint.unit}".strip()
        return Outcome(self._total(result), size + ", but for less time" * is_as_large)

    def _own(self, result: SimulationResult | None) -> list[Shortfall]:
        shortfalls = result.checks.shortfalls if result else []
        return [found for found in shortfalls if _subject(found.constraint) == self.of]

    def outranking(self) -> list[str]:
        """The other assets whose shortfalls rank at least as high. None if no plan could lessen this one."""
        if self._before is None or self._total(self._before) <= NONE:
            return []
        missed = [found.constraint for found in self._before.checks.shortfalls]
        tiers = {soft: (self.site.ranks.index(soft.rank), soft.priority) for soft in missed}
        lowest = max((tier for soft, tier in tiers.items() if _subject(soft) == self.of), default=(-1, 0))
        return sorted(
            {soft.asset for soft, tier in tiers.items() if _subject(soft) != self.of and tier <= lowest}
        )

    def _total(self, result: SimulationResult | None) -> float:
        if result is None:
            return IMPOSSIBLE
        totals = result.checks.shortfall_totals
        return sum(amount for constraint, amount in totals.items() if _subject(constraint) == self.of)

    def _is_better(self, result: SimulationResult) -> bool:
        """Whether it has clearly less of the shortfall, and no more of any that ranks at least as high."""
        if result.checks.violations or self._before is None:
            return not result.checks.violations
        grown: dict[Subject, float] = defaultdict(float)
        for sign, run in ((1 - HELPS, result), (-1, self._before)):
            for constraint, amount in run.checks.shortfall_totals.items():
                if _subject(constraint) != self.of and self._matters(constraint.rank):
                    grown[_subject(constraint)] += sign * amount / constraint.scale
        is_less = self._total(result) < (1 - HELPS) * self._total(self._before)
        return is_less and all(amount <= 100 * NONE for amount in grown.values())

    def _matters(self, rank: Rank) -> bool:
        ranks = self.site.ranks
        return bool(self.of[1]) and ranks.index(rank) <= ranks.index(Rank(self.of[1]))


def _subject(constraint: SoftConstraint) -> Subject:
    return constraint.asset, str(constraint.rank)
