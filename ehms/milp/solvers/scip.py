"""The adapter to SCIP, which also solves problems with polynomials."""

import time
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt

from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Result
from ehms.series.grid import Array

IS_CONCURRENT = False


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _build(problem: Problem) -> tuple[Any, list[Any]]:
    scip = pyscipopt.Model()
    scip.hideOutput()
    columns = zip(problem.integer, problem.lower, problem.upper, problem.cost.tolist(), strict=True)
    variables = [
        scip.addVar(vtype="I" if integer else "C", lb=_finite(lower), ub=_finite(upper), obj=cost)
        for integer, lower, upper, cost in columns
    ]
    scip.addObjoffset(problem.offset)
    rows = problem.rows
    for row, (lower, upper) in enumerate(zip(problem.row_lower, problem.row_upper, strict=True)):
        entries = slice(rows.indptr[row], rows.indptr[row + 1])
        terms = zip(rows.data[entries].tolist(), rows.indices[entries], strict=True)
        total = pyscipopt.quicksum(value * variables[column] for value, column in terms)
        scip.addCons(pyscipopt.ExprCons(total, lhs=_finite(lower), rhs=_finite(upper)))
    for curve in problem.polynomials:
        for row, result in enumerate(curve.results):
            inputs = {
                name: source if isinstance(source, float) else variables[source[row]]
                for name, source in curve.inputs.items()
            }
            scip.addCons(variables[result] == curve.polynomial(inputs))
    return scip, variables


def solve(problem: Problem, effort: Effort) -> Result:
    began = time.monotonic()
    scip, variables = _build(problem)
    if effort.start is not None:
        start = scip.createSol()
        for variable, value in zip(variables, effort.start.tolist(), strict=True):
            scip.setSolVal(start, variable, value)
        scip.addSol(start)
    scip.setParams(
        {
            "limits/time": max(effort.seconds - (time.monotonic() - began), 0),
            "limits/gap": effort.gap,
            "limits/absgap": effort.absolute_gap,
            "limits/totalnodes": -1 if effort.nodes is None else effort.nodes,
            # SCIP's tolerance is relative to a row's size; the default would let a large store overflow.
            "numerics/feastol": 1e-7 if problem.polynomials else 1e-8,
            "misc/catchctrlc": False,
        }
    )
    # Two linear problems may be solved in parallel, but SCIP's nonlinear code is not thread-safe.
    scip.optimize() if problem.polynomials else scip.optimizeNogil()

    if scip.getStatus() in ("infeasible", "inforunbd"):
        return Result(None, np.inf)
    best = scip.getBestSol() if scip.getNSols() else None
    x = None if best is None else np.array([scip.getSolVal(best, variable) for variable in variables])
    bound = scip.getDualbound()
    return Result(x, -np.inf if scip.isInfinity(-bound) else bound)


class _Relaxation:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.lp = problem, pyscipopt.LP()
        self.columns = np.flatnonzero(problem.integer)
        self.lower, self.upper = problem.lower[self.columns], problem.upper[self.columns]
        infinity, rows = self.lp.infinity(), problem.rows

        def bounded(values: Array) -> list[float]:
            return [float(value) for value in np.clip(values, -infinity, infinity)]

        empty: list[list[Any]] = [[] for _ in problem.cost]
        self.lp.addCols(empty, problem.cost.tolist(), bounded(problem.lower), bounded(problem.upper))
        entries = [
            list(zip(rows.indices[first:after].tolist(), rows.data[first:after].tolist(), strict=True))
            for first, after in pairwise(rows.indptr)
        ]
        self.lp.addRows(entries, bounded(problem.row_lower), bounded(problem.row_upper))

    def solve(self, lower: Array, upper: Array, seconds: float) -> Result:
        for changed in np.flatnonzero((lower != self.lower) | (upper != self.upper)):
            self.lp.chgBound(int(self.columns[changed]), lower[changed], upper[changed])
        self.lower, self.upper = lower.copy(), upper.copy()
        self.lp.setRealParam(pyscipopt.SCIP_LPPARAM.LPTILIM, max(seconds, 1e-6))
        try:
            self.lp.solve()
        except Exception:  # pyscipopt raises a bare Exception on numerical trouble; the dive backtracks
            return Result(None, -np.inf)
        if not self.lp.isOptimal():
            return Result(None, -np.inf)
        x = np.array(self.lp.getPrimal())
        return Result(x, self.problem.objective(x))


def relax(problem: Problem) -> _Relaxation:
    return _Relaxation(problem)
