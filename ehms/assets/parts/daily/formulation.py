"""Limits on each day's hours and starts. `done` is Σ h · running, or Σ start, over the day's steps.

TALLY.DAY.max    done ≤ what is left of the most
TALLY.DAY.min    done ≥ what is left of the least                  soft; if the day ends within the plan
TALLY.DAY.pace   done ≥ that · the plan's share of the working hours that are left     soft; if it ends later
"""

import math

from ehms.assets.parts.daily.physics import DailyLimits
from ehms.assets.parts.switching.state import DayCount
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.model import Expression
from ehms.plugin.model import Model


def formulate_daily(
    limits: DailyLimits, count: DayCount | None, running: Expression, starts: Expression, model: Model
) -> None:
    for tallies in limits.tallies(model.snapshot, count):
        for tally, did in zip(tallies, (running, starts), strict=True):
            done = tally.weights @ did
            if math.isfinite(tally.most):
                model.require(f"{tally.name}.max", done <= tally.most)
            if tally.least <= 0:
                continue
            if tally.end <= model.grid.end + TIME_TOLERANCE:
                model.require(f"{tally.name}.min", done >= tally.least - model.slack_once(tally.too_few))
            elif model.snapshot.closing is None:
                by_then = tally.least * tally.share_within
                by_then = math.floor(by_then) if did is starts else by_then
                model.require(f"{tally.name}.pace", done >= by_then - model.slack_once(tally.too_few.pace))
