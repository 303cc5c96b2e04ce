"""Formulate, solve and verify; and where the model only approximates the physics, again around the result."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lexicographic import lexicographic_search
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.milp.search.tie_breaking import break_ties
from ehms.milp.solvers import Solver
from ehms.planning.candidate import Candidate
from ehms.planning.coarse import coarse_start
from ehms.planning.formulate import Formulation, formulate_site
from ehms.planning.options import Options
from ehms.planning.symmetry import without_symmetric_swaps
from ehms.planning.verify import VerificationError, verify
from ehms.series.grid import Array
from ehms.site.site import Site

_MOST_ROUNDS = 15
# A plan that holds is not refined beyond this round.
_ENOUGH_ROUNDS = 4
# Later plans may leave this much more open than a search could, as the gap wavers from step to step.
_LEEWAY = 1.3


@dataclass(frozen=True, eq=False)
class SuccessiveLinearisation:
    site: Site
    snapshot: Snapshot
    options: Options
    linearisation: LinearisationPoint

    def run(self, solver: Solver, deadline: Deadline, start: Candidate | None = None) -> Candidate:
        linearisation, best, open_gap = self.linearisation, None, self.snapshot.terminal_targets.open_gap
        keep = start.result.setpoints if start else self.snapshot.previous
        # A plan that only moves the last one on is not refined beyond its patience.
        patient = Deadline(self.options.time_budget if self.snapshot.previous and not start else np.inf)
        # A feeder that is linear around a plant at rest is too rough a guess to search deeply on.
        first_proof = int(linearisation.has_feeder and not keep)
        for linearisation.round in range(_MOST_ROUNDS):
            began, formulation = deadline.left, formulate_site(self.site, self.snapshot, linearisation)
            # To steady, verify and write a plan takes a few times as long as to formulate it.
            closing = min(0.02 * began + 3 * (began - deadline.left), began / 5)
            approximate, searching = (
                bool(formulation.model.approximation.refiners),
                linearisation.round >= first_proof,
            )
            time_budget = self.options.time_budget / (1 + 3 * (linearisation.round > first_proof))
            heuristic = self._heuristic(
                formulation,
                keep,
                solver,
                searching * min(time_budget, deadline.left / (1 + approximate)),
                deadline,
            )
            # What one round could not close, the next will not either.
            tolerance = Tolerance(self.options.gap, coarseness=max(formulation.coarseness, open_gap))
            tiers = formulation.shortfall_weights(self.site.ranks)
            try:
                incumbent = lexicographic_search(
                    heuristic, formulation.problem, tiers, tolerance, Deadline(deadline.left - closing)
                )
            except NoResultError:
                if best is None:
                    raise
                return best
            if searching and np.isfinite(incumbent.bound):
                open_gap = max(incumbent.objective - incumbent.bound, self.snapshot.terminal_targets.open_gap)
            incumbent = replace(
                incumbent, x=(x := self._steadied(formulation, incumbent, heuristic, tiers, deadline))
            )
            keep, accepted = formulation.setpoints(x), formulation.accepted_shortfalls(x)
            if not any(
                constraint.key in accepted
                for constraint in formulation.soft_constraints
                if constraint.rank == Rank.COMMITMENTS
            ):
                keep = without_symmetric_swaps(self.site, self.snapshot, keep)
            try:
                result = verify(self.site, self.snapshot, keep, accepted)
            except VerificationError as error:
                is_last = best is None and linearisation.round == _MOST_ROUNDS - 1
                if error.result is None or not approximate or is_last:
                    raise
                result = error.result
            else:
                plan = self._candidate(formulation, result, accepted, incumbent)
                settled = not approximate or (searching and self._settled(plan, best))
                best = plan if best is None or plan.beats(best) else best
                if settled or deadline.left < 3 * closing or not patient.left:
                    break
            formulation.learn(result)
            linearisation.around = result
        assert best is not None
        return best

    def _heuristic(
        self,
        formulation: Formulation,
        keep: Setpoints,
        solver: Solver,
        time_budget: float,
        deadline: Deadline,
    ) -> PrimalHeuristic:
        rough = (
            {}
            if keep
            else coarse_start(self.site, self.snapshot, formulation.problem, solver, deadline.share(0.5))
        )
        return PrimalHeuristic(
            solver, *formulation.columns_of(keep or rough), time_budget, is_rough=bool(rough)
        )

    def _steadied(
        self,
        formulation: Formulation,
        incumbent: Incumbent,
        heuristic: PrimalHeuristic,
        tiers: dict[Rank, Array],
        deadline: Deadline,
    ) -> Array:
        assert incumbent.x is not None
        if formulation.problem.polynomials:
            return incumbent.x
        previous = formulation.columns_of(self.snapshot.previous)[0]
        seconds = deadline.left / 2
        x = break_ties(
            incumbent.problem, incumbent.x, formulation.movable, previous, heuristic.solver, seconds
        )
        if x is not None:
            return x
        # The misses were held at a level that only the integer tolerance reaches, with a machine that is
        # off running a trickle. Rank them again with the integers whole.
        integers = np.flatnonzero(formulation.problem.integer)
        whole = formulation.problem.fixing(integers, incumbent.x[integers].round())
        with contextlib.suppress(NoResultError):  # the verifier then judges the first solution
            x = lexicographic_search(
                replace(heuristic, time_budget=np.inf), whole, tiers, Tolerance(0.0), Deadline(seconds)
            ).x
        return incumbent.x if x is None else x

    def _candidate(
        self,
        formulation: Formulation,
        result: SimulationResult,
        accepted: dict[str, float],
        incumbent: Incumbent,
    ) -> Candidate:
        shortfalls = dict.fromkeys(self.site.ranks, 0.0)
        for constraint, amount in result.checks.shortfall_totals.items():
            shortfalls[constraint.rank] += amount / constraint.scale
        # Margins can make the objective exceed the bill; the bound must be one on the bill.
        objective, inherited = incumbent.objective, self.snapshot.terminal_targets.open_gap
        bound = incumbent.bound - max(objective - result.bill.total, 0)
        model = formulation.model
        approximate = bool(model.approximation.refiners) or model.approximation.restricted
        usual = Tolerance(self.options.gap, coarseness=max(formulation.coarseness, inherited)).at(objective)
        open_gap = _LEEWAY * gap if usual < (gap := objective - incumbent.relaxed) < np.inf else inherited
        return Candidate(
            result,
            accepted,
            shortfalls,
            objective,
            bound,
            approximate,
            model.approximation.curve_errors,
            open_gap,
        )

    def _settled(self, incumbent: Candidate, best: Candidate | None) -> bool:
        """Whether another round is unlikely to gain: this one ended where it was linearised."""
        around = self.linearisation.around
        if self.linearisation.round >= _ENOUGH_ROUNDS:
            return True
        if best is not None:
            return (
                not incumbent.beats(best)
                or best.cost - incumbent.cost <= self.options.gap * abs(incumbent.cost) / 2
            )
        moved = np.abs(incumbent.result.meter.grid_kw - around.meter.grid_kw).sum() / max(
            np.abs(incumbent.result.meter.grid_kw).sum(), 1e-9
        )
        return bool(self.snapshot.previous) and moved < 0.05
