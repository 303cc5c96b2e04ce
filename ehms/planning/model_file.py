"""The model of a site as a file, for a person or another solver to read."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ehms.domain.snapshot import Snapshot
from ehms.milp.export import write_model
from ehms.planning.formulate import first_linearisation, formulate_site
from ehms.planning.plan import Plan
from ehms.site.site import Site

# Solvers and file formats keep about this many digits of a shortfall.
_PRECISION = 1e-9


def write_model_file(path: Path, site: Site, snapshot: Snapshot, plan: Plan | None) -> None:
    """The objective is the bill. Each rank, and each priced stock, is held to the plan's shortfall.

    Curves and the feeder are linear around the plan. Without a plan, only the hard rules bind.
    """
    around = replace(snapshot, previous=plan.setpoints()) if plan else snapshot
    formulation = formulate_site(site, snapshot, first_linearisation(site, around))
    problem, rank_rows, upper = formulation.problem, [], formulation.problem.upper.copy()
    formulation = formulation.with_priced_stocks(site)
    for slack in formulation.model.slacks:
        if plan and slack.constraint in formulation.prices:
            missing = plan.accepted_misses.get(slack.constraint.key, 0)
            upper[formulation.columns(slack.variable)] = missing * (1 + _PRECISION)
    problem, held = replace(problem, upper=upper), formulation.ranked_constraints
    for rank in site.ranks if plan else ():
        if (weights := formulation.shortfall(rank)).any():
            accepted = plan.accepted_misses if plan else {}
            most = sum(accepted.get(c.key, 0) / c.scale for c in held if c.rank == rank)
            # Scaled up, so that a solver's tolerance on this row leaves nothing to trade for money.
            scale = weights.max()
            problem = problem.with_rows(weights[None, :] / scale, -np.inf, most * (1 + _PRECISION) / scale)
            rank_rows.append(f"rank.{rank}")
    write_model(path, formulation.model.milp, problem, rank_rows)
