"""Rules between machines, on the `on`, `start` and `stop` of `parts.switching`."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.dependency.physics import (
    AtMost,
    Dependency,
    Interlocked,
    Parallel,
    Sequential,
    StartTogether,
)
from ehms.assets.dependency.timed import Timed
from ehms.assets.parts.switching.formulation import Switch
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.matrices import sums
from ehms.plugin.model import Model, formulate


def _switches(dependency: Dependency, model: Model) -> list[Switch]:
    return [model.switches[machine.name] for machine in dependency.machines]


@formulate.register
def formulate_parallel(dependency: Parallel, model: Model) -> None:
    """The machines run together.

    parallel.MACHINE   its on = the on of the machine that is listed before it
    """
    for one, other in pairwise(machine.name for machine in dependency.machines):
        model.require(f"parallel.{other}", model.switches[one].on == model.switches[other].on)


@formulate.register
def formulate_start_together(dependency: StartTogether, model: Model) -> None:
    """The machines start together.

    start_together.MACHINE   its start = the start of the machine that is listed before it
    """
    for one, other in pairwise(machine.name for machine in dependency.machines):
        model.require(f"start_together.{other}", model.switches[one].start == model.switches[other].start)


@formulate.register
def formulate_at_most(dependency: AtMost, model: Model) -> None:
    """Only so many of the machines and batch units work together.

    exclusive, or at_most   Σ on ≤ the count, or the batches from before the plan if those are more
    """
    working = model.total(
        [model.switches[member.name].on for member in (*dependency.machines, *dependency.units)]
    )
    carried = sum(model.switches[unit.name].carried for unit in dependency.units)
    model.require(
        "exclusive" if dependency.count == 1 else "at_most", working <= np.maximum(carried, dependency.count)
    )


@formulate.register
def formulate_sequential(dependency: Sequential, model: Model) -> None:
    """Each run of the follower answers one of the leader. `waiting` ≥ 0 counts the unanswered runs.

    exclusive      leader.on + follower.on ≤ 1
    sequential     waiting[t] = waiting[t−1] + leader.start[t] − follower.start[t]

    With equal_counts:

    owed           Σ follower.start[s] ≥ the answers due by t to runs before the plan    soft; over s ≤ t
    equal_counts   waiting[end] ≤ waiting[−1] · (1 − leader.start[t]), or waiting[end] = 0 if none waited
    """
    leader, follower = _switches(dependency, model)
    earlier = len(dependency.waiting(model.snapshot))
    waiting = model.variable("waiting")
    model.require("exclusive", leader.on + follower.on <= 1)
    model.require("sequential", waiting == model.before(waiting, earlier) + leader.start - follower.start)
    if not dependency.equal_counts:
        return
    if earlier:
        owed = dependency.owed(model.snapshot)
        model.require("owed", cp.cumsum(follower.start) >= owed - model.slack(dependency.unanswered))
        model.require("equal_counts", waiting[-1] <= earlier * (1 - leader.start))
    else:
        model.require("equal_counts", waiting[-1] == 0)


@formulate.register
def formulate_interlocked(dependency: Interlocked, model: Model) -> None:
    """The follower starts one gap after the leader. owed[t] is 1 where a start before the plan asks for that.

    answerable   leader.start[t] ≤ 0     where the gap would end between steps or beyond the horizon
    gap.min      follower.start[t] ≥ leader.start[t − gap]
    gap.max      follower.start[t] ≤ leader.start[t − gap] + owed[t]
    owed         follower.start[t] ≥ owed[t]     soft
    """
    leader, follower = _switches(dependency, model)
    starts = model.grid.starts
    first, after = (
        np.searchsorted(starts, starts - dependency.gap + side) for side in (-TIME_TOLERANCE, TIME_TOLERANCE)
    )
    delayed = sums(first, after, len(starts))
    owed = dependency.owed(model.snapshot)
    model.require("answerable", leader.start <= delayed.sum(axis=0))
    model.require("gap.min", follower.start >= delayed @ leader.start)
    model.require("gap.max", follower.start <= delayed @ leader.start + owed)
    if owed.any():
        model.require("owed", follower.start >= owed - model.slack(dependency.unanswered))


@formulate.register
def formulate_timed(dependency: Timed, model: Model) -> None:
    """An event of one machine, the trigger, requires or forbids an event of another, the target.

    then    broken[i] ≥ trigger[i] − Σ target[j]        over the moments j in the window of i
    never   broken[i] ≥ trigger[i] + target[j] − 1      for each moment j in the window of i
    kept    Σ broken[i] ≤ 0                             soft; over the moments i that belong to step t

    The moments are those of remembered events, then the start of each step, and then the plan's end.
    """
    snapshot, steps = model.snapshot, len(model.grid)
    triggers, targets = (
        cp.hstack(
            [
                *([np.ones(len(past))] if past else []),
                {"starts": switch.start, "ends": switch.stop, "runs": switch.on}[event],
                switch.on[-1:] * float(event == "ends" and machine.ends_with_the_plan),
            ]
        )
        for machine, switch, event, past in zip(
            dependency.machines,
            _switches(dependency, model),
            dependency.events,
            dependency.past(snapshot),
            strict=True,
        )
    )
    pairs = dependency.pairs(snapshot)
    broken = model.variable("broken", 0, 1, steps=pairs.step)
    if dependency.required:
        judged, unanswered = (
            np.flatnonzero(pairs.judged),
            triggers - sp.csr_array(pairs.within * 1.0) @ targets,
        )
        model.require("then", broken[judged] >= unanswered[judged], steps=pairs.step[judged])
    elif pairs.within.any():
        trigger, target = np.nonzero(pairs.within)
        both = triggers[trigger] + targets[target] - 1
        model.require("never", broken[trigger] >= both, steps=pairs.step[trigger])
    by_step = sp.csr_array((np.ones(broken.size), (pairs.step, np.arange(broken.size))), (steps, broken.size))
    model.require("kept", by_step @ broken <= model.slack(dependency.broken))
