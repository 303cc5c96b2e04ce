"""Formulate, solve and verify; and where the model only approximates the physics, again around the result."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ehms.domain.linearisation import Guide
from ehms.domain.result import Ledger
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search.incumbent import Found, Tolerance
from ehms.milp.search.lexicographic import search
from ehms.milp.search.primal_heuristic import Starter
from ehms.milp.search.tie_breaking import steadied
from ehms.milp.solvers import Solver
from ehms.planning.candidate import Candidate
from ehms.planning.coarse import coarse_start
from ehms.planning.formulate import Formulation, formulate_site
from ehms.planning.options import Options
from ehms.planning.symmetry import untangled
from ehms.planning.verify import VerificationError, verify
from ehms.series.grid import Array
from ehms.site.site import Site

_MOST_ROUNDS = 15
# A plan that holds is not refined beyond this round.
_ENOUGH_ROUNDS = 4
# Later plans may leave this much more open than a search could, as the gap wavers from step to step.
_LEEWAY = 1.3


@dataclass(frozen=True, eq=False)
class Rounds:
    site: Site
    snapshot: Snapshot
    options: Options
    guide: Guide

    def run(self, solver: Solver, deadline: Deadline, start: Candidate | None = None) -> Candidate:
        guide, best, open_gap = self.guide, None, self.snapshot.outlook.open_gap
        keep = start.ledger.setpoints if start else self.snapshot.previous
        # A plan that only moves the last one on is not refined beyond its patience.
        patient = Deadline(self.options.patience if self.snapshot.previous and not start else np.inf)
        # A feeder that is linear around a plant at rest is too rough a guess to search deeply on.
        first_proof = int(guide.has_feeder and not keep)
        for guide.round in range(_MOST_ROUNDS):
            began, formulation = deadline.left, formulate_site(self.site, self.snapshot, guide)
            # To steady, verify and write a plan takes a few times as long as to formulate it.
            closing = min(0.02 * began + 3 * (began - deadline.left), began / 5)
            approximate, searching = bool(formulation.model.learners), guide.round >= first_proof
            patience = self.options.patience / (1 + 3 * (guide.round > first_proof))
            starter = self._starter(
                formulation,
                keep,
                solver,
                searching * min(patience, deadline.left / (1 + approximate)),
                deadline,
            )
            # What one round could not close, the next will not either.
            tolerance = Tolerance(self.options.gap, coarseness=max(formulation.coarseness, open_gap))
            tiers = formulation.tiers(self.site.ranks)
            try:
                found = search(
                    starter, formulation.problem, tiers, tolerance, Deadline(deadline.left - closing)
                )
            except NoResultError:
                if best is None:
                    raise
                return best
            if searching and np.isfinite(found.bound):
                open_gap = max(found.objective - found.bound, self.snapshot.outlook.open_gap)
            found = replace(found, x=(x := self._steadied(formulation, found, starter, tiers, deadline)))
            keep, accepted = formulation.setpoints(x), formulation.accepted_misses(x)
            if not any(wish.key in accepted for wish in formulation.wishes if wish.rank == Rank.COMMITMENTS):
                keep = untangled(self.site, self.snapshot, keep)
            try:
                ledger = verify(self.site, self.snapshot, keep, accepted)
            except VerificationError as error:
                is_last = best is None and guide.round == _MOST_ROUNDS - 1
                if error.ledger is None or not approximate or is_last:
                    raise
                ledger = error.ledger
            else:
                plan = self._candidate(formulation, ledger, accepted, found)
                settled = not approximate or (searching and self._settled(plan, best))
                best = plan if best is None or plan.beats(best) else best
                if settled or deadline.left < 3 * closing or not patient.left:
                    break
            formulation.learn(ledger)
            guide.around = ledger
        assert best is not None
        return best

    def _starter(
        self, formulation: Formulation, keep: Setpoints, solver: Solver, patience: float, deadline: Deadline
    ) -> Starter:
        rough = (
            {}
            if keep
            else coarse_start(self.site, self.snapshot, formulation.problem, solver, deadline.share(0.5))
        )
        return Starter(solver, *formulation.columns_of(keep or rough), patience, is_rough=bool(rough))

    def _steadied(
        self,
        formulation: Formulation,
        found: Found,
        starter: Starter,
        tiers: dict[Rank, Array],
        deadline: Deadline,
    ) -> Array:
        assert found.x is not None
        if formulation.problem.polynomials:
            return found.x
        previous = formulation.columns_of(self.snapshot.previous)[0]
        seconds = deadline.left / 2
        x = steadied(found.problem, found.x, formulation.movable, previous, starter.solver, seconds)
        if x is not None:
            return x
        # The misses were held at a level that only the integer tolerance reaches, with a machine that is
        # off running a trickle. Rank them again with the integers whole.
        integers = np.flatnonzero(formulation.problem.integer)
        whole = formulation.problem.fixing(integers, found.x[integers].round())
        with contextlib.suppress(NoResultError):  # the verifier then judges the first solution
            x = search(replace(starter, patience=np.inf), whole, tiers, Tolerance(0.0), Deadline(seconds)).x
        return found.x if x is None else x

    def _candidate(
        self,
        formulation: Formulation,
        ledger: Ledger,
        accepted: dict[str, float],
        found: Found,
    ) -> Candidate:
        misses = dict.fromkeys(self.site.ranks, 0.0)
        for wish, amount in ledger.missed_in_all.items():
            misses[wish.rank] += amount / wish.scale
        # Margins can make the objective exceed the bill; the bound must be one on the bill.
        objective, inherited = found.objective, self.snapshot.outlook.open_gap
        bound = found.bound - max(objective - sum(ledger.costs.values()), 0)
        model = formulation.model
        approximate = bool(model.learners) or model.restricted
        usual = Tolerance(self.options.gap, coarseness=max(formulation.coarseness, inherited)).at(objective)
        open_gap = _LEEWAY * gap if usual < (gap := objective - found.relaxed) < np.inf else inherited
        return Candidate(
            ledger, accepted, misses, objective, bound, approximate, model.curve_errors, open_gap
        )

    def _settled(self, found: Candidate, best: Candidate | None) -> bool:
        """Whether another round is unlikely to gain: this one ended where it was linearised."""
        around = self.guide.around
        if self.guide.round >= _ENOUGH_ROUNDS:
            return True
        if best is not None:
            return not found.beats(best) or best.cost - found.cost <= self.options.gap * abs(found.cost) / 2
        moved = np.abs(found.ledger.grid_kw - around.grid_kw).sum() / max(
            np.abs(found.ledger.grid_kw).sum(), 1e-9
        )
        return bool(self.snapshot.previous) and moved < 0.05
