from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.dependency.physics import Dependency, Exclusive, Interlocked, Parallel, Sequential
from ehms.assets.dependency.timed import Timed
from ehms.assets.parts.switching.formulation import Switch
from ehms.milp.matrices import sums
from ehms.plugin.model import Model, formulate

_ROUNDING = 1e-6


def _switches(dependency: Dependency, model: Model) -> list[Switch]:
    return [model.switches[machine.name] for machine in dependency.machines]


@formulate.register
def formulate_parallel(dependency: Parallel, model: Model) -> None:
    model.require(*(one.on == other.on for one, other in pairwise(_switches(dependency, model))))


@formulate.register
def formulate_exclusive(dependency: Exclusive, model: Model) -> None:
    model.require(model.total([switch.on for switch in _switches(dependency, model)]) <= 1)


@formulate.register
def formulate_sequential(dependency: Sequential, model: Model) -> None:
    leader, follower = _switches(dependency, model)
    earlier = len(dependency.waiting(model.snapshot))
    waiting = model.variable()
    model.require(
        leader.on + follower.on <= 1,
        waiting == model.before(waiting, earlier) + leader.start - follower.start,
    )
    if not dependency.equal_counts:
        return
    if earlier:
        owed = dependency.owed(model.snapshot)
        model.require(
            cp.cumsum(follower.start) >= owed - model.slack(dependency.unanswered),
            waiting[-1] <= earlier * (1 - leader.start),
        )
    else:
        model.require(waiting[-1] == 0)


@formulate.register
def formulate_interlocked(dependency: Interlocked, model: Model) -> None:
    leader, follower = _switches(dependency, model)
    starts = model.grid.starts
    first, after = (
        np.searchsorted(starts, starts - dependency.gap + side) for side in (-_ROUNDING, _ROUNDING)
    )
    delayed = sums(first, after, len(starts))
    answerable = delayed.sum(axis=0)  # not where the gap would end between steps or beyond the horizon
    owed = dependency.owed(model.snapshot)
    model.require(leader.start <= answerable, follower.start >= delayed @ leader.start)
    model.require(follower.start <= delayed @ leader.start + owed)
    if owed.any():
        model.require(follower.start >= owed - model.slack(dependency.unanswered))


@formulate.register
def formulate_timed(dependency: Timed, model: Model) -> None:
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
    broken, rows = model.variable(0, 1, size=len(pairs.step)), np.flatnonzero(pairs.judged)
    if dependency.required:
        model.require(broken[rows] >= (triggers - sp.csr_array(pairs.within * 1.0) @ targets)[rows])
    elif pairs.within.any():
        own, other = np.nonzero(pairs.within)
        model.require(broken[own] >= triggers[own] + targets[other] - 1)
    by_step = sp.csr_array((np.ones(broken.size), (pairs.step, np.arange(broken.size))), (steps, broken.size))
    model.require(by_step @ broken <= model.slack(dependency.broken))
