"""A cost that no plan can beat, whatever the approximations of the search left out."""

from dataclasses import replace

import numpy as np

from ehms.domain.linearisation import Guide, Mode
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.milp.solvers import Effort, Solver
from ehms.planning.candidate import Candidate
from ehms.planning.formulate import formulate_site
from ehms.site.site import Site


class Bound:
    def __init__(self, site: Site, snapshot: Snapshot, guide: Guide) -> None:
        self.ranks = site.ranks
        self.formulation = formulate_site(
            site, replace(snapshot, margin=0.0), replace(guide, mode=Mode.BOUND)
        )

    def misses(self, plan: Candidate) -> dict[Rank, float]:
        """What a rival of this plan may miss."""
        accepted = dict.fromkeys(self.ranks, 0.0)
        for wish in self.formulation.wishes:
            accepted[wish.rank] += plan.accepted.get(wish.key, 0) / wish.scale
        return {rank: miss for rank in self.ranks if (miss := max(accepted[rank], plan.misses[rank])) > 1e-9}

    def solve(self, misses: dict[Rank, float], solver: Solver, seconds: float) -> float:
        problem = self.formulation.problem.relaxed()
        for rank, weights in self.formulation.tiers(self.ranks).items():
            if weights.any():
                problem = problem.with_rows(weights[None, :], -np.inf, misses.get(rank, 0) + 2e-9)
        bound = solver.solve(problem, Effort(seconds)).bound
        return bound if np.isfinite(bound) else -np.inf
