"""Checks setpoints that no plan has verified, by simulating them from the present state."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ehms.control.inputs.estimator import Estimator
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.planning.candidate import Candidate
from ehms.planning.plan import Plan, Values
from ehms.planning.report import write_plan
from ehms.plugin.capabilities import CanBeStopped, WorksInLots
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid


def tried(
    estimator: Estimator, values: Values, until: Instant, limits: Sequence[Limit] = ()
) -> SimulationResult:
    return tried_on(estimator, values, TimeGrid.between(min(estimator.time, until - 1), until), limits)


def tried_on(
    estimator: Estimator, values: Values, grid: TimeGrid, limits: Sequence[Limit] = ()
) -> SimulationResult:
    """With the same setpoints in each step."""
    setpoints = {
        asset: {name: np.full(len(grid), value, float) for name, value in named.items()}
        for asset, named in values.items()
    }
    return estimator.site.advance(replace(estimator.snapshot_on(grid), limits=tuple(limits)), setpoints)


def offences(result: SimulationResult, ranks: Collection[Rank]) -> set[str]:
    """The hard rules that are broken, and the soft ones of these ranks."""
    unmet = {
        shortfall.constraint.key
        for shortfall in result.checks.shortfalls
        if shortfall.constraint.rank in ranks
    }
    return unmet | {f"{broken.asset}: {broken.rule}" for broken in result.checks.violations}


def new_offences(old: SimulationResult, new: SimulationResult, ranks: Collection[Rank] = ()) -> set[str]:
    return offences(new, ranks) - offences(old, ranks)


def offends(
    estimator: Estimator, values: Values, changes: Values, until: Instant, ranks: Collection[Rank] = ()
) -> bool:
    """Whether the changes break a hard rule, or a soft one of these ranks, that the setpoints kept."""
    old, new = (tried(estimator, case, until) for case in (values, {**values, **changes}))
    return bool(new_offences(old, new, ranks))


def obstacle(estimator: Estimator, values: Values, until: Instant) -> str | None:
    """What keeps a step's starts from taking place, as when a batch before them runs late."""
    if not estimator.site.having(WorksInLots):
        return None
    violations = tried(estimator, values, until).checks.violations
    return next((f"{broken.asset}: {broken.rule}" for broken in violations if broken.blocking), None)


def stopped(asset: CanBeStopped, snapshot: Snapshot) -> dict[str, Any]:
    rest = {**asset.safe_setpoints(snapshot), **asset.at_rest(snapshot)}
    return {key: asset.setpoints[key].to_json(value) for key, value in rest.items()}


def safe_state(estimator: Estimator, last_sent: Values, until: Instant) -> Plan | None:
    """A plan of one step with each asset's safe setpoints, except where it owes a minimum run.

    None if even they break a rule.
    """
    site, snapshot = estimator.site, estimator.snapshot()
    values = {
        asset.name: {
            name: asset.setpoints[name].to_json(v) for name, v in asset.safe_setpoints(snapshot).items()
        }
        for asset in site.commanded
    }
    owing = {
        shortfall.constraint.asset
        for shortfall in tried(estimator, values, until).checks.shortfalls
        if shortfall.constraint.rank == Rank.COMMITMENTS
    }
    for kept in (owing & last_sent.keys(), set()):
        result = tried(estimator, {**values, **{asset: last_sent[asset] for asset in kept}}, until)
        if not result.checks.violations:
            return write_plan(site, Candidate.unsolved(result), -np.inf, "none", 0.0)
    return None
