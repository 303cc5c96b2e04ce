"""Changeovers and least stays. on_j is the binary of state j, and setup_j whether it is set up for that.

The set-up moves with change_ij from state i to state j. State 0 is a set-up that is not known.

STATE.setup      setup_j[t] = setup_j[t−1] + Σ change_ij[t] − Σ change_jk[t]
STATE.from       Σ change_jk[t] ≤ setup_j[t−1]
STATE.set_up     on_j ≤ setup_j
STATE.switch     Σ change_ij[t] + resume_j[t] − leave_j[t] = on_j[t] − on_j[t−1]
STATE.leave      leave_j ≤ 1 − on_j

An entry into state j is a change or a `resume`, which is a start with no change. Where starts take time, the
entries are split by their start-up, since a changeover begins only once that is over.

STATE.split_N    Σ entry over the start-ups, and over none = the change or the resume
startup_N        Σ entry over the states = the starts with that start-up
STATE.stay       Σ entry[s] ≤ on_j[t]    over the steps s whose start-up, changeover and stay reach into t
earlier          on_j[t] ≥ on_j[0]       while a changeover from before the plan goes on
stay_committed   on_j[t] ≥ 1             soft; until a stay from before the plan is long enough

The machine works in state j for on_j, less the shares that start-ups and changeovers fill.
"""

from collections import defaultdict

import cvxpy as cp
import numpy as np

from ehms.assets.parts.changeovers.physics import NO_CHANGEOVER, Changeovers, Stay
from ehms.assets.parts.phases.formulation import ByPhase, Occupancy, Spent, filled, recent
from ehms.assets.parts.phases.physics import Phase, share_before
from ehms.assets.parts.switching.formulation import Switch
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.model import Expression
from ehms.plugin.model import Model


def formulate_changeovers(
    rules: Changeovers, earlier: Stay, switch: Switch, chosen: list[Expression], model: Model
) -> tuple[list[Occupancy], Spent]:
    """The time that each state loses to start-ups and changeovers, and the time of each changeover."""
    grid, by_state = model.grid, _entries(rules, earlier, chosen, model)
    delays = [(seconds, begins) for seconds, begins in switch.delays if seconds]
    if switch.ready > grid.start:
        # It may be told another state while a start-up from before the plan goes on.
        retold = switch.on[0] - (chosen[earlier.state - 1][0] if earlier.state else 0.0)
        delays.append((switch.ready - grid.start, (np.arange(len(grid)) == 0) * retold))
    by_startup: list[list[Expression]] = [[] for _ in delays]
    lost_by_state, spent = [], Spent()
    for name, least, in_state, entries in zip(rules.names, rules.min_stays, chosen, by_state, strict=True):
        staying, lost = [], []
        for index, (changeover, entry) in enumerate(entries):
            model.add_cost(changeover.cost * cp.sum(entry))
            split = [(0.0, entry)]
            if delays:
                times = [*(seconds for seconds, _ in delays), 0.0]
                split = [
                    (time, model.variable(f"{name}.entry_{index}_{n}", 0, 1)) for n, time in enumerate(times)
                ]
                model.require(f"{name}.split_{index}", model.total([part for _, part in split]) == entry)
                for parts, (_, part) in zip(by_startup, split, strict=False):
                    parts.append(part)
            for delay, part in split:
                staying.append(recent(grid, delay + changeover.time + least) @ part)
                lost.append(Occupancy.of(model, filled(grid, delay + changeover.time), part))
                if changeover.time:
                    spent.append(
                        (changeover, Occupancy.of(model, filled(grid, changeover.time, delay), part))
                    )
        model.require(f"{name}.stay", model.total(staying) <= in_state)
        lost_by_state.append(lost)
    for index, ((_, begins), parts) in enumerate(zip(delays, by_startup, strict=True)):
        model.require(f"startup_{index}", model.total(parts) == begins)
    if earlier.state:
        goes_on = _finish(rules, earlier, chosen[earlier.state - 1], model)
        before_ready = share_before(grid, earlier.ready)
        changing = before_ready - share_before(grid, earlier.begins)
        lost_by_state[earlier.state - 1].append(Occupancy.of(model, before_ready[:, None], goes_on))
        spent.append((earlier.changeover, Occupancy.of(model, changing[:, None], goes_on)))
    return [Occupancy.total(model, lost) for lost in lost_by_state], spent


def _finish(rules: Changeovers, earlier: Stay, in_state: Expression, model: Model) -> Expression:
    """Whether the stay from before the plan goes on. Its changeover is broken off at once, or not at all."""
    starts = model.grid.starts
    if len(steps := np.flatnonzero(starts < earlier.ready - TIME_TOLERANCE)) > 1:
        model.require("earlier", in_state[steps] >= in_state[0], steps=steps)
    if (committed := starts < rules.committed_until(earlier, model.snapshot)).any():
        slack = model.slack(rules.commitment, committed)[committed]
        model.require("stay_committed", 1 - in_state[committed] <= slack, steps=np.flatnonzero(committed))
    return in_state[:1]


def _entries(rules: Changeovers, earlier: Stay, chosen: list[Expression], model: Model) -> list[ByPhase]:
    """For each state, the changeovers that lead into it, each with the steps in which it is set off."""
    numbers, is_first = range(1, len(chosen) + 1), np.arange(len(model.grid)) == 0
    changes: dict[tuple[int, int], Expression] = {}
    if rules.by_pair:
        names = ("(unknown)", *rules.names)
        origins = range(bool(earlier.setup), len(names))
        pairs = [(origin, number) for origin in origins for number in numbers if origin != number]
        # The changeover that is under way is no new entry, and was paid for when it began.
        under_way = (earlier.setup, earlier.state)
        changes = {(i, j): model.variable(f"{names[j]}.from.{names[i]}", 0, 1) for i, j in pairs}
        for number in origins:
            with model.prefixed(names[number]):
                setup = model.variable("setup", 0, 1)
                before = model.before(setup, number == earlier.setup)
                into = model.total([change for (_, j), change in changes.items() if j == number])
                out = model.total([change for (i, _), change in changes.items() if i == number])
                model.require("setup", setup == before + into - out)
                model.require("from", out <= before)
                if number:
                    model.require("set_up", chosen[number - 1] <= setup)
        if under_way in changes:
            model.require("under_way", changes[under_way][0] == chosen[earlier.state - 1][0])
            changes[under_way] = cp.multiply(~is_first, changes[under_way])
    found = []
    for number, name, in_state in zip(numbers, rules.names, chosen, strict=True):
        entries: dict[Phase, list[Expression]] = defaultdict(list)
        entries[NO_CHANGEOVER].append(model.variable(f"{name}.resume", 0, 1))
        for pair, change in changes.items():
            if pair[1] == number:
                entries[rules.between(*pair)].append(change)
        found.append([(changeover, model.total(terms)) for changeover, terms in entries.items()])
        leave, entered = model.variable(f"{name}.leave", 0, 1), model.total([e for _, e in found[-1]])
        change = in_state - model.before(in_state, number == earlier.state)
        model.require(f"{name}.switch", entered - leave == change)
        model.require(f"{name}.leave", leave <= 1 - in_state)
    return found
