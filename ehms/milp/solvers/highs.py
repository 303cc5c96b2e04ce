"""The adapter to HiGHS, which solves all linear problems by default."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import highspy
import numpy as np

from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Result
from ehms.series.grid import Array

IS_CONCURRENT = True

# With more columns, the interior point method beats the simplex method from scratch.
_LARGE = 30_000
# So it does, several times over, where the rows far outnumber the free columns and the problem is not tiny.
_DEGENERATE_ROWS_PER_COLUMN = 2.5
_DEGENERATE_MIN_COLUMNS = 1000
# It is up to ten times as fast on a route's cumulative counts, which are the columns with a priority.
_DEGENERATE_MIN_COUNTS = 300

# An older HiGHS ignores the options that it lacks.
_SHORT_RUN = {
    "mip_find_analytic_centre": False,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}


def build(problem: Problem) -> Any:
    highs, rows = highspy.Highs(), problem.rows
    highs.setOptionValue("output_flag", False)
    passed = highs.passModel(
        rows.shape[1], rows.shape[0], rows.nnz,
        int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize),
        problem.offset, problem.cost, problem.lower, problem.upper, problem.row_lower, problem.row_upper,
        rows.indptr, rows.indices, rows.data, problem.integer.astype(np.int32),
    )  # fmt: skip
    if passed == highspy.HighsStatus.kError:
        raise NoResultError("HiGHS refused the model; a number in the site file may be far too large")
    return highs


def _run(highs: Any, is_mixed: bool) -> Result:
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible):
        return Result(None, np.inf)
    if not is_mixed and status != highspy.HighsModelStatus.kOptimal:
        return Result(None, -np.inf)
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    x = np.array(highs.getSolution().col_value) if feasible else None
    return Result(x, info.mip_dual_bound if is_mixed else info.objective_function_value)


def _is_degenerate(problem: Problem) -> bool:
    free = problem.lower < problem.upper
    is_tall = problem.rows.shape[0] > _DEGENERATE_ROWS_PER_COLUMN * free.sum()
    has_counts = (problem.priority[free] > 0).sum() > _DEGENERATE_MIN_COUNTS
    return bool(free.sum() > _DEGENERATE_MIN_COLUMNS and (is_tall or has_counts))


def solve(problem: Problem, effort: Effort) -> Result:
    highs, is_mixed = build(problem), bool(problem.integer.any())
    highs.setOptionValue("time_limit", effort.seconds)
    highs.setOptionValue("mip_rel_gap", effort.gap)
    highs.setOptionValue("mip_abs_gap", effort.absolute_gap)
    if _is_degenerate(problem) or (not is_mixed and len(problem.cost) > _LARGE):
        highs.setOptionValue("mip_lp_solver" if is_mixed else "solver", "ipm")
    for heuristic in ("rins", "rens", "root_reduced_cost"):
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", not effort.skip_sub_mips)
    for option, value in _SHORT_RUN.items() if effort.short_run else ():
        highs.setOptionValue(option, value)
    if effort.nodes is not None:
        highs.setOptionValue("mip_max_nodes", effort.nodes)
    if effort.start is not None and is_mixed:
        highs.setSolution(len(effort.start), np.arange(len(effort.start), dtype=np.int32), effort.start)
    if is_mixed:
        _connect(highs, problem, effort)
    return _run(highs, is_mixed)


def _connect(highs: Any, problem: Problem, effort: Effort) -> None:
    until, exchange, passed = effort.until, effort.exchange, effort.start

    def check(event: Any) -> None:
        if exchange and np.isfinite(bound := event.data_out.mip_dual_bound):
            exchange.offer("branch and bound", None, bound)
        if until and not until.left:
            event.interrupt()

    def give(event: Any) -> None:
        assert exchange
        exchange.offer("branch and bound", np.array(event.data_out.mip_solution), -np.inf)

    def fetch(event: Any) -> None:
        nonlocal passed
        assert exchange
        x = exchange.x
        if x is not None and x is not passed and problem.objective(x) < event.data_out.mip_primal_bound:
            event.data_in.setSolution(passed := x)

    if until or exchange:
        highs.cbMipInterrupt.subscribe(check)
    if exchange:
        highs.cbMipImprovingSolution.subscribe(give)
        highs.cbMipUserSolution.subscribe(fetch)


class _Relaxation:
    def __init__(self, problem: Problem) -> None:
        self.highs, self.is_degenerate = build(problem.relaxed()), _is_degenerate(problem)
        self.columns = np.flatnonzero(problem.integer).astype(np.int32)
        # Devex pricing: steepest-edge weights cost more to set up than a short re-solve saves.
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self.from_scratch = 0.0
        """The seconds that the interior point method took."""

    def solve(self, lower: Array, upper: Array, seconds: float) -> Result:
        """On a degenerate problem the simplex method may stall, even from a good basis."""
        self.highs.changeColsBounds(len(self.columns), self.columns, lower, upper)
        if not self.is_degenerate:
            return self._run("simplex", seconds)
        deadline = Deadline(seconds)
        if self.from_scratch:
            result = self._run("simplex", min(seconds, self.from_scratch / 2))
            if result.bound > -np.inf:
                return result
            self.highs.clearSolver()
        began, result = deadline.left, self._run("ipm", deadline.left)
        self.from_scratch = self.from_scratch or began - deadline.left
        return result

    def _run(self, method: str, seconds: float) -> Result:
        self.highs.setOptionValue("solver", method)
        # HiGHS counts the time of all earlier solves against the limit.
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
        return _run(self.highs, is_mixed=False)


def relax(problem: Problem) -> _Relaxation:
    return _Relaxation(problem)


def write(problem: Problem, column_names: Iterable[str], row_names: Iterable[str], path: Path) -> None:
    """The path's ending chooses the format."""
    highs = build(problem)
    for index, name in enumerate(column_names):
        highs.passColName(index, name)
    for index, name in enumerate(row_names):
        highs.passRowName(index, name)
    highs.writeModel(str(path))
