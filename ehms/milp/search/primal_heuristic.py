"""Finds a first solution fast, and keeps as much of the plan in force as is as good as any other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search.branch_and_bound import FIRST_NODES, branch_and_bound
from ehms.milp.search.decomposition import Decomposition, is_large
from ehms.milp.search.diving import Diver, Node
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.regret import dearest_windows
from ehms.milp.search.relax_and_fix import relax_and_fix, relax_and_fix_in_time
from ehms.milp.search.repair import unaffected
from ehms.milp.search.rounding import round_in_time_order
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

# What rounding may lose at a time, in gaps. Shifts win most of it back; care comes if time is left.
HASTES = (10, 1, 1 / 8)
# Of the time to improve a plan. Where one dive is poor the next is too, and neighbourhoods do better.
_FOR_DIVES = 0.5
# Of a part's share of the gap. Most parts lose far less, and the last solve wins some of it back.
_BEARABLE = 5
# A dive in a window takes about as long as so many relaxations.
_MENDING = 10
# A plan in force that is so many gaps too dear is outdated: only a hasty dive that keeps little of it pays.
_OUTDATED = 10
# A re-plan's dives that find nothing in these seconds, plus so many relaxations, are in a dead end.
_DEAD_END, _DEAD_END_RELAXATIONS = 1.0, 30


@dataclass(frozen=True, eq=False)
class PrimalHeuristic:
    solver: Solver
    previous: Array
    """Per column, its value in the plan in force; NaN if it has none."""
    steps: Array
    """Per column, its step; NaN if it has none."""
    time_budget: float = np.inf
    """The seconds that may go into improving on a first solution."""
    is_rough: bool = False
    """Whether `previous` is only a start to fall back on, of which nothing is worth keeping."""
    haste: float = HASTES[0]
    may_give_up: bool = False
    """Whether a looser problem follows if this one gives nothing."""

    @property
    def _replans(self) -> bool:
        return not (self.is_rough or np.isnan(self.previous).all())

    def start(self, problem: Problem, tolerance: Tolerance, deadline: Deadline) -> tuple[Incumbent, Deadline]:
        """A first solution, and until when to improve on it."""
        if problem.polynomials:
            return Incumbent(problem, self._complete(problem, deadline), -np.inf), deadline
        if not is_large(problem):
            return self._dive(problem, tolerance, deadline)
        incumbent = Decomposition(problem, self.steps, self.solver, deadline).solved(
            tolerance, partial(self._solve_part, deadline)
        )
        return incumbent, deadline.within(self.time_budget)

    def _dive(self, problem: Problem, tolerance: Tolerance, deadline: Deadline) -> tuple[Incumbent, Deadline]:
        began, diver = deadline.left, Diver(problem, self.solver, deadline)
        if (root := diver.root) is None:
            return Incumbent(problem, None, -np.inf), deadline
        incumbent, absolute_gap = (
            Incumbent(problem, None, root.objective, root.objective, began - deadline.left),
            tolerance.at(root.objective),
        )
        if self.may_give_up and self._replans:
            seconds = _DEAD_END + _DEAD_END_RELAXATIONS * incumbent.relaxing_seconds
            diver.deadline = deadline.share(0.5).within(self.time_budget + seconds)
        priority = problem.priority[diver.columns]
        is_light = (diver.rounding != 0) | (priority < priority.max(initial=0))
        # However short the patience, the taps are set afresh once: that is quick, and gains much.
        obligatory = int(diver.rounding.any())
        solved: list[bool] = []
        until, in_vain, worth_a_dive, loss = None, 0, np.inf, absolute_gap
        for attempt, kept in enumerate(self._parts_to_keep(diver, is_light, solved)):
            if incumbent.x is not None and attempt > obligatory and until is None:
                until = deadline.within(self.time_budget)
                gap, to_mend = incumbent.objective - root.objective, _MENDING * incumbent.relaxing_seconds
                may_mend = self._replans and not priority.any()
                if may_mend and gap > _OUTDATED * absolute_gap and until.left > to_mend / 2:
                    worth_a_dive, loss = root.objective + gap / 8, max(gap / 8, 2 * absolute_gap)
                elif may_mend and until.left > to_mend:
                    diver.deadline = until
                    if (incumbent := self._mended(incumbent, diver, root, tolerance)).within(tolerance):
                        break
                diver.deadline = until.share(1 if self.is_rough or loss > absolute_gap else _FOR_DIVES)
            node = diver.fix(root, kept, self.previous[diver.columns[kept]]) if len(kept) else root
            if node is not None and node.objective < min(
                incumbent.objective - absolute_gap / 4, worth_a_dive
            ):
                before, incumbent = (
                    incumbent,
                    incumbent.or_better(self._round_off(problem, diver, node, kept, loss)),
                )
                in_vain += until is not None and incumbent.x is before.x
            solved.append(incumbent.x is not None)
            if incumbent.within(tolerance) or in_vain > 1 or not diver.deadline.left:
                break
        return incumbent, until or deadline.within(self.time_budget)

    def _mended(self, incumbent: Incumbent, diver: Diver, root: Node, tolerance: Tolerance) -> Incumbent:
        """Dives again in the dearest hours. Under a tight peak the solver finds nothing there."""
        problem, steps, absolute_gap = diver.problem, self.steps[diver.columns], tolerance.at(root.objective)
        for first, last in dearest_windows(problem.cost * (incumbent.x - root.x), self.steps, absolute_gap):
            assert incumbent.x is not None
            kept = np.flatnonzero((steps < first) | (steps > last))
            node = diver.fix(root, kept, incumbent.x[diver.columns[kept]].round())
            if node is not None and node.objective < incumbent.objective - absolute_gap:
                incumbent = incumbent.or_better(self._round_off(problem, diver, node, kept, absolute_gap))
        return incumbent

    def _solve_part(
        self, deadline: Deadline, part: Problem, columns: Array, absolute_gap: float, fair: Deadline
    ) -> Array | None:
        bearable, steps = Tolerance(0, _BEARABLE * absolute_gap), self.steps[columns]
        incumbent = PrimalHeuristic(self.solver, self.previous[columns], steps, 0.0)._dive(
            part, bearable, deadline
        )[0]
        # A bad dive would lift the peak for all the other parts too.
        if (
            not incumbent.within(bearable)
            and (relaxed := self.solver.solve(part.relaxed(), Effort(fair.left)).x) is not None
        ):
            incumbent = incumbent.or_better(
                relax_and_fix_in_time(part, steps, relaxed, absolute_gap, self.solver, fair)
            )
        return branch_and_bound(
            incumbent, bearable, self.solver, deadline.share((incumbent.x is None) / 4), FIRST_NODES
        ).x

    def _round_off(
        self, problem: Problem, diver: Diver, node: Node, kept: Array, absolute_gap: float
    ) -> Array | None:
        values = node.x[diver.columns]
        if np.ptp(problem.priority) and (np.abs(values - values.round()) > 1e-6).any():
            held = problem.fixing(diver.columns[kept], values[kept].round())
            if not problem.indicators.size:
                return self._in_stages(held, diver, node, absolute_gap)
            # Other kinds of asset share the lowest priority, and are too many for one stage.
            weighty = np.flatnonzero(problem.priority[diver.columns] > 0)
            x = relax_and_fix(
                replace(held, integer=held.integer & (held.priority > 0)),
                absolute_gap,
                self.solver,
                diver.deadline,
            )
            node = (x is not None and diver.fix(node, weighty, x[diver.columns[weighty]].round())) or node
        steps = self.steps[diver.columns]
        # A whole total ties all steps together, and rounding them in any order then runs into a dead end.
        dived = None if np.isnan(steps).any() else diver.dive(node, absolute_gap / 500, absolute_gap)
        dived = dived or diver.dive(
            round_in_time_order(diver, node, steps, absolute_gap), absolute_gap / 500, absolute_gap
        )
        return dived.x if dived else None

    def _in_stages(self, problem: Problem, diver: Diver, node: Node, absolute_gap: float) -> Array | None:
        """Rounding the weightiest integers mostly does in a few LPs what takes the solver many seconds."""
        weightiest = problem.priority[diver.columns] == problem.priority.max()
        if rounded := diver.to_nearest(node, weightiest, self.haste * absolute_gap):
            columns = diver.columns[weightiest]
            x = relax_and_fix(
                problem.fixing(columns, rounded.x[columns].round()),
                max(self.haste, 1) * absolute_gap,
                self.solver,
                diver.deadline,
            )
            if x is not None:
                return x
        return relax_and_fix(problem, absolute_gap, self.solver, diver.deadline)

    def _complete(self, problem: Problem, deadline: Deadline) -> Array | None:
        """The earlier plan as a solution of a problem with polynomials, which no dive can solve."""
        known = ~np.isnan(self.previous)
        for kept in (known, known & problem.integer):
            held = problem.fixing(np.flatnonzero(kept), self.previous[kept])
            if (x := self.solver.solve(held, Effort(deadline.left / 2, gap=1e-3)).x) is not None:
                return x
        return None

    def _parts_to_keep(self, diver: Diver, is_light: Array, solved: list[bool]) -> Iterator[Array]:
        """Ever less of the plan in force. It is kept while as good as any other, so plans do not flap."""
        known, steps = ~np.isnan(self.previous[diver.columns]), self.steps[diver.columns]
        for share in (1, 15 / 16, 3 / 4, 1 / 4, 1 / 16) if known.any() else ():
            if share == 3 / 4 and not any(solved):
                stays = unaffected(diver.problem, self.previous, self.steps, self.solver, diver.deadline.left)
                if stays is not None:
                    yield np.flatnonzero(known & stays[diver.columns] & ~is_light)
            part = known & (steps <= share * steps[known].max())
            yield np.flatnonzero(part)
            if self.is_rough and any(solved):
                break
            if (part & is_light).any() and share in (1, 3 / 4):
                yield np.flatnonzero(part & ~is_light)
        yield np.flatnonzero(known)[:0]
