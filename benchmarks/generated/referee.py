"""HiGHS alone, with its default settings, on the matrices that ehms searches.

It first forbids every shortfall. If it proves that impossible, it minimises each rank's shortfall in half of
the time that is left, and then the cost.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.generated.cases import Case, Score
from ehms.milp.problem import Problem
from ehms.milp.solvers import highs
from ehms.series.grid import Array

# Half of the 0.1 % within which its cost is to be reached.
_GAP = 5e-4


@dataclass(frozen=True)
class Found:
    seconds: float
    objective: float
    score: Score


def referee(case: Case, seconds: float, cores: int) -> list[Found]:
    """Each solution that it finds, with the time since the formulation began."""
    began, formulation = time.monotonic(), case.formulation()
    solutions: list[tuple[float, Array]] = []

    def solve(problem: Problem, share: float) -> bool:
        """Whether the problem may have a solution."""
        solver = highs.build(problem)
        left = max(began + seconds - time.monotonic(), 0)
        options = {"time_limit": share * left, "mip_rel_gap": _GAP, "threads": cores}
        for name, value in (options | {"parallel": "on" if cores > 1 else "off"}).items():
            solver.setOptionValue(name, value)
        if solutions:
            solver.setSolution(
                len(problem.cost), np.arange(len(problem.cost), dtype=np.int32), solutions[-1][1]
            )

        def note(event: Any) -> None:
            solutions.append((time.monotonic() - began, np.array(event.data_out.mip_solution)))

        solver.cbMipImprovingSolution.subscribe(note)
        solver.run()
        return "Infeasible" not in solver.getModelStatus().name

    problem = formulation.problem
    ranks = [weights for weights in formulation.shortfall_weights(case.site.ranks).values() if weights.any()]
    slacks = np.flatnonzero(sum(ranks, np.zeros(len(problem.cost))))
    if not solve(problem.fixing(slacks, 0.0 * slacks), 1):
        for weights in ranks:
            solve(problem.minimising(weights / weights.max()), 0.5)
            if solutions:
                row = weights / weights.max()
                problem = problem.with_rows(row[None, :], -np.inf, row @ solutions[-1][1] + 1e-7)
        solve(problem, 1)
    return [
        Found(
            moment,
            problem.objective(x),
            case.score(formulation, formulation.setpoints(x), formulation.accepted_shortfalls(x)),
        )
        for moment, x in solutions
    ]
