"""Successive linearisation: formulates, solves and verifies a plan, in rounds.

Where the model only approximates the physics, as for curves and a feeder, each round linearises around the
plan of the round before. Any other site needs one round.
"""

import contextlib
import logging
from dataclasses import dataclass, replace

import numpy as np

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.order import PRIORITIES
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import Rank, Tier
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Tolerance
from ehms.milp.search.lexicographic import Solution, lexicographic_search
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.milp.search.switchings import fewer_switchings
from ehms.milp.search.tie_breaking import break_ties
from ehms.milp.solvers import Solver
from ehms.planning.candidate import Candidate
from ehms.planning.formulate import Formulation, formulate_site
from ehms.planning.options import Options
from ehms.planning.symmetry import without_symmetric_swaps
from ehms.planning.verify import VerificationError, verify
from ehms.series.grid import Array
from ehms.site.site import Site

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SuccessiveLinearisation:
    site: Site
    snapshot: Snapshot
    options: Options
    linearisation: LinearisationPoint

    def run(self, solver: Solver, deadline: Deadline, start: Candidate | None = None) -> Candidate:
        linearisation, best = self.linearisation, None
        open_gap = inherited_gap = self.snapshot.terminal_targets.open_gap
        setpoints = start.result.setpoints if start else self.snapshot.previous
        # A plan that has passed verification is refined only within its time budget.
        budget = Deadline(np.inf if start else self.options.time_budget)
        due = Deadline(self.options.due)
        # A feeder that is linearised around a plant at rest is too inaccurate to be worth a deep search.
        first_deep_round = 1 if linearisation.has_feeder and not setpoints else 0
        for linearisation.round in range(tuning.MAX_ROUNDS):
            began = deadline.left
            formulation = formulate_site(self.site, self.snapshot, linearisation).with_priced_stocks(
                self.site
            )
            finishing = _finishing_seconds(began, began - deadline.left)
            rows, columns = formulation.problem.rows.shape
            log.debug("linearisation round %d: %d columns, %d rows", linearisation.round, columns, rows)
            is_approximate = bool(formulation.model.approximation.refiners)
            is_deep = linearisation.round >= first_deep_round
            share = tuning.ROUND_TIME if is_approximate else 1
            time_budget = max(
                budget.left * (tuning.ROUND_BUDGET if is_approximate else 1),
                tuning.LEAST_ROUND_BUDGET * self.options.time_budget,
            )
            heuristic = formulation.heuristic(
                self.site, solver, setpoints, min(time_budget, deadline.left * share) * is_deep
            )
            heuristic = replace(heuristic, may_rest=self.options.may_rest, due=due)
            until = Deadline((deadline.left - finishing) * (1 if is_deep else tuning.FIRST_ROUND_TIME))
            # A gap that one round could not close, the next will not close either.
            tolerance = Tolerance(self.options.gap, allowance=max(formulation.coarseness, open_gap))
            weights = formulation.shortfall_weights(self.site.ranks)
            try:
                incumbent = lexicographic_search(heuristic, formulation.problem, weights, tolerance, until)
            except NoResultError:
                if best is None:
                    raise
                return best
            if is_deep and np.isfinite(incumbent.bound):
                open_gap = max(incumbent.objective - incumbent.bound, inherited_gap)
            x = self._break_ties(formulation, incumbent, heuristic, weights, deadline)
            setpoints, accepted = self._decode(formulation, x)
            try:
                result = verify(self.site, self.snapshot, setpoints, accepted)
            except VerificationError as error:
                log.debug("linearisation round %d: not verified: %s", linearisation.round, error)
                is_last = best is None and linearisation.round == tuning.MAX_ROUNDS - 1
                if error.result is None or not is_approximate or is_last:
                    raise
                result = error.result
            else:
                plan = self._candidate(formulation, result, accepted, replace(incumbent, x=x))
                log.debug(
                    "linearisation round %d: verified, objective %.8g, bound %.8g, %.3f s",
                    linearisation.round, plan.objective, plan.bound, began - deadline.left,
                )  # fmt: skip
                is_final = not is_approximate or (is_deep and self._has_converged(plan, best))
                best = plan if best is None or plan.beats(best) else best
                if (
                    is_final
                    or deadline.left < tuning.ROUND_MIN_FINISHING_TIMES * finishing
                    or (is_deep and not budget.left)
                ):
                    break
            formulation.learn(result)
            linearisation.around = result
        assert best is not None
        return best

    def _break_ties(
        self,
        formulation: Formulation,
        incumbent: Solution,
        heuristic: PrimalHeuristic,
        weights: dict[Tier, Array],
        deadline: Deadline,
    ) -> Array:
        if formulation.problem.polynomials:
            return incumbent.x
        previous = formulation.columns_of(self.snapshot.previous)[0]
        seconds = tuning.TIE_BREAKING_TIME * deadline.left
        price, short = self.linearisation.around.bill.price, Deadline(min(seconds, tuning.SWITCHINGS_SECONDS))
        steady = fewer_switchings(
            incumbent.problem, incumbent.x, formulation.switches, price, heuristic.solver, short
        )
        x = break_ties(incumbent.problem, steady, formulation.movable, previous, heuristic.solver, seconds)
        if x is not None:
            return x
        # The shortfalls were held at a level that only the integer tolerance reaches: a machine that is off
        # still ran a trickle. Minimise them again with the integers rounded and fixed.
        fixed = formulation.problem.fixing_integers(incumbent.x.round())
        with contextlib.suppress(NoResultError):  # the verifier then judges the first solution
            unhurried = replace(heuristic, time_budget=np.inf, due=Deadline(np.inf))
            x = lexicographic_search(unhurried, fixed, weights, Tolerance(0.0), Deadline(seconds)).x
        return incumbent.x if x is None else x

    def _decode(self, formulation: Formulation, x: Array) -> tuple[Setpoints, dict[str, float]]:
        """The setpoints of a solution, and the shortfalls that it accepts."""
        setpoints, accepted = formulation.setpoints(x), formulation.accepted_shortfalls(x)
        # A commitment belongs to one machine, so swapping identical machines could move its shortfall.
        if any(
            soft.rank == Rank.COMMITMENTS and soft.key in accepted for soft in formulation.soft_constraints
        ):
            return setpoints, accepted
        return without_symmetric_swaps(self.site, self.snapshot, setpoints), accepted

    def _candidate(
        self,
        formulation: Formulation,
        result: SimulationResult,
        accepted: dict[str, float],
        incumbent: Solution,
    ) -> Candidate:
        tiers = [(rank, priority) for rank in self.site.ranks for priority in PRIORITIES]
        shortfalls = dict.fromkeys(tiers, 0.0)
        for constraint, amount in result.checks.shortfall_totals.items():
            if constraint not in formulation.prices:
                shortfalls[constraint.tier] += amount / constraint.scale
        # Margins can make the objective exceed the bill, and the bound must be a bound on the bill.
        objective, approximation = incumbent.objective, formulation.model.approximation
        bound = incumbent.bound - max(objective - result.bill.total, 0)
        penalty = formulation.penalty(accepted)
        is_approximate = bool(approximation.refiners) or approximation.restricted
        open_gap, root_gap = self.snapshot.terminal_targets.open_gap, objective - incumbent.root_bound
        tolerance = Tolerance(self.options.gap, allowance=max(formulation.coarseness, open_gap))
        if tolerance.at(objective) < root_gap < np.inf:
            open_gap = tuning.OPEN_GAP_ALLOWANCE * root_gap
        return Candidate(
            result,
            accepted,
            shortfalls,
            objective - penalty,
            bound,
            is_approximate,
            approximation.curve_errors,
            open_gap,
            incumbent.unproven,
            penalty,
            formulation.prices,
        )

    def _has_converged(self, plan: Candidate, best: Candidate | None) -> bool:
        """Whether this round gained little, or ended near the point that it was linearised around."""
        if self.linearisation.round >= tuning.MAX_REFINING_ROUNDS:
            return True
        if best is not None:
            least_gain = tuning.ROUND_MIN_GAIN_GAPS * self.options.gap * abs(plan.cost)
            return not plan.beats(best) or best.cost - plan.cost <= least_gain
        kw, kw_before = plan.result.meter.grid_kw, self.linearisation.around.meter.grid_kw
        change = np.abs(kw - kw_before).sum() / max(np.abs(kw).sum(), 1e-9)
        return bool(self.snapshot.previous) and change < tuning.CONVERGED_POWER_CHANGE


def _finishing_seconds(left: float, formulating: float) -> float:
    """The time to reserve for tie-breaking, verifying and writing a plan."""
    needed = tuning.FINISHING_EXTRA_TIME * left + tuning.FINISHING_FORMULATIONS * formulating
    return min(needed, tuning.FINISHING_MAX_TIME * left)
