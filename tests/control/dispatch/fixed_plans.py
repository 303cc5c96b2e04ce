"""A closed loop whose plan is written by hand, so that only the guard and the dispatcher change anything."""

from itertools import groupby

import numpy as np

from ehms.planning.planner import make_plan
from tests.loop import IdealLoop, loop_site


def following(text, steps, *settings, kw=None, **options):
    """`steps` are the setpoints and `kw` the power of the plan's first steps. The last of each goes on."""
    loop, plans = IdealLoop(loop_site(text, "control.deviation=100 %", *settings), **options), []

    def written(step, index):
        power_kw = kw[min(index, len(kw) - 1)] if kw else step.power_kw
        setpoints = steps[min(index, len(steps) - 1)]
        return step.model_copy(update={"setpoints": setpoints, "power_kw": power_kw, "expected": {}})

    def planner(*arguments):
        if not plans:
            plan = make_plan(*arguments)
            plans.append(plan.model_copy(update={"steps": [written(s, n) for n, s in enumerate(plan.steps)]}))
        return plans[0]

    loop.planner = planner
    return loop


def meter(loop):
    """The true kW in each second since the start."""
    run = loop.judge()
    steps = np.searchsorted(run.grid.ends, np.arange(loop.start, loop.now) + 0.5)
    return run.report.outputs["grid"]["power"][steps].tolist()


def sent(loop, asset, name):
    """The values that an asset was sent, without repeats."""
    return [value for value, _ in groupby(s.values[name] for s in loop.setpoints() if s.asset == asset)]
