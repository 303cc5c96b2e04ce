"""A lower bound on a plan's cost, from an LP whose approximations all err on the cheap side."""

from dataclasses import replace

import numpy as np

from ehms.domain.linearisation import LinearisationPoint, Mode
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.milp.solvers import Effort, Solver
from ehms.planning.candidate import Candidate
from ehms.planning.formulate import formulate_site
from ehms.site.site import Site


class Bound:
    def __init__(self, site: Site, snapshot: Snapshot, linearisation: LinearisationPoint) -> None:
        self.ranks = site.ranks
        self.formulation = formulate_site(
            site, replace(snapshot, margin=0.0), replace(linearisation, mode=Mode.BOUND)
        ).with_priced_stocks(site)

    def shortfalls(self, plan: Candidate) -> dict[Rank, float]:
        """The plan's shortfall in each rank. The bound holds for all plans that fall short by no more."""
        accepted = dict.fromkeys(self.ranks, 0.0)
        for constraint in self.formulation.ranked_constraints:
            accepted[constraint.rank] += plan.accepted.get(constraint.key, 0) / constraint.scale
        found = dict.fromkeys(self.ranks, 0.0)
        for (rank, _), shortfall in plan.shortfalls.items():
            found[rank] += shortfall
        return {rank: most for rank in self.ranks if (most := max(accepted[rank], found[rank])) > 1e-9}

    def solve(self, shortfalls: dict[Rank, float], solver: Solver, seconds: float) -> float:
        problem = self.formulation.problem.relaxed()
        for rank in self.ranks:
            if (weights := self.formulation.shortfall(rank)).any():
                problem = problem.with_rows(weights[None, :], -np.inf, shortfalls.get(rank, 0) + 2e-9)
        bound = solver.solve(problem, Effort(seconds)).bound
        return bound if np.isfinite(bound) else -np.inf
