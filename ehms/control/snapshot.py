"""Freezes the estimated state and all that is known of the future into the input of a plan."""

from collections.abc import Callable
from dataclasses import replace

from ehms.control.inputs.estimator import Estimator
from ehms.control.look_ahead import LookAhead
from ehms.control.triggers import Urgency
from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.domain.snapshot import Snapshot
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid


def take_snapshot(
    estimator: Estimator,
    just_sent: Values,
    limits: list[Limit],
    holds_until: Callable[[Instant], tuple[Override, ...]],
    previous: Plan | None,
    urgency: Urgency,
) -> Snapshot:
    site, control = estimator.site, estimator.site.control
    grid = TimeGrid.covering(estimator.time, control.step, control.horizon, site.zone)
    snapshot = replace(
        site.snapshot(grid, estimator.present(just_sent), limits, estimator.knowledge, estimator.known()),
        previous=previous.setpoints_on(grid) if previous else {},
        overrides=holds_until(grid.end),
        margin=control.margin,
    )
    return LookAhead(estimator).adding(snapshot, previous, urgency)
