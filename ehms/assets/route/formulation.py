"""Orders that pass through stages. The model counts interchangeable orders, and names them afterwards.

For each class of orders and each pool of units, the integer started[t] counts the jobs that have started
by step t. Such cumulative counts give the tightest rows for "after" and "at most so long after". Orders of a
class go first in, first out, so nothing is lost by not naming them.

A job has a count only for the steps in which its unit's windows let it start. Its start decides in which
steps it works, also if it pauses outside the windows. So its energy, materials and crew need no rows.
`changeovers.py` has the rows for what a unit is set up for.

Under `order_N.`, for the class whose first order is N, with taken = Σ started over a stage's pools, and
arrived = the orders that have finished the stage before and their transfer:

    UNIT.cumulative      started[t] ≥ started[t−1]         UNIT is the pool's first
    STAGE.precedence     taken[t] ≤ arrived[t]
    STAGE.finished       taken[end] = taken[end] of the stage before
    STAGE.longest_wait   taken[t] ≥ arrived[t − the steps that an order may wait]

Under `group_NAME.`, for orders that pass the last stage as one job without a break:

    once                 Σ started[end] ≤ 1                over the pools
    one_ending           Σ ending_e = 1                    a group in progress ends after e of its orders;
                                                           the rest is a new group under `after_E.`
    unbroken             ending_all ≥ 1                    soft

For the whole route:

    UNIT.capacity        the jobs and setups in progress ≤ the pool's units that are free of earlier work
    longest_wait         the orders from before the plan that have waited too long ≤ 0     soft
    due_N                the unfinished orders of due date N ≤ 0     soft; from that date on
    due_N.pace           for a later date: those unfinished at the end ≤ their share of the hours left    soft
    due_N.in_time        in each step: those unfinished ≤ what the bottleneck can still do by then     soft
"""

from collections import defaultdict
from functools import partial
from itertools import accumulate

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.route.backlog import Backlog
from ehms.assets.route.changeovers import formulate_changeovers
from ehms.assets.route.decoding import setpoints_of, started_in
from ehms.assets.route.initial import InitialConditions, OrderClass, Pool
from ehms.assets.route.jobs import Jobs, Starts, Usage
from ehms.assets.route.list_scheduling import Operation
from ehms.assets.route.physics import Route
from ehms.assets.route.plant import Job, Order, Unit
from ehms.assets.route.proposal import proposal
from ehms.assets.route.shop import group_breaks, overdue, steps_from_due, unstoppable, waits_too_long
from ehms.assets.route.work import Profile, Work, amounts_in_turn
from ehms.milp.matrices import delayed
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate
from ehms.series.clock import Instant
from ehms.series.steps import ROUNDING


@formulate.register
def formulate_route(route: Route, model: Model) -> None:
    _Schedule(route, model)


class _Schedule:
    def __init__(self, route: Route, model: Model) -> None:
        self.route, self.model, self.size = route, model, len(model.grid)
        self.initial = initial = InitialConditions(route, model.snapshot)
        self.count = route.steps.count
        self.pools = [initial.pools(stage) for stage in range(len(route.stages))]
        self.usage = Usage(initial, model)
        self.waiting: list[Expression] = [initial.shop.waiting]
        self.late: dict[float, list[Expression]] = {due: [late] for due, late in initial.shop.late.items()}
        self.busy: dict[Pool, list[Expression]] = defaultdict(list)
        self.jobs = Jobs(initial)

        self.order_classes = initial.order_classes()
        self.earliest = {
            order.number: self._earliest_last_stage(order_class)
            for order_class in self.order_classes
            for order in order_class.orders
        }
        running = {
            initial.orders[job.orders[0]].group: (unit, job) for unit, job in initial.open_groups.items()
        }
        for name, orders in initial.groups().items():
            with model.prefixed(f"group_{name}"):
                if name in running:
                    self._continue_group(*running[name], orders)
                else:
                    self._group(orders, 1.0, 0)
        for order_class in self.order_classes:
            with model.prefixed(f"order_{order_class.orders[0].number}"):
                self.jobs.stage_starts[order_class] = self._pass_through(order_class)
        for pool in (pool for pool in self.busy if pool[0].changeovers):
            with model.prefixed(f"{pool[0].name}.set_up"):
                is_changing = formulate_changeovers(pool[0], self.jobs, self.usage, model)
            # An order from before the site file had its product runs on any set-up, but not between two.
            if any(starts.pool == pool and not starts.operation.product for starts in self.jobs):
                self.busy[pool].append(is_changing)
        self._totals()

    def _shifted(self, so_far: Expression, steps: int) -> Expression:
        return delayed(self.size, steps) @ so_far

    def _shortest(self, order: Order, stage: int) -> int:
        """The fewest steps from a stage's start to that of the next."""
        current = self.route.stages[stage]
        seconds = min(
            (order.durations[u.name] for u in current.units if u.name in order.durations), default=np.inf
        )
        return self.count(min(seconds, 1e9)) + self.count(current.transfer)

    def _earliest_last_stage(self, order_class: OrderClass) -> int:
        order = order_class.orders[0]
        return order_class.ready + sum(
            self._shortest(order, stage) for stage in range(order.stage, len(self.pools) - 1)
        )

    def _starts(
        self, pool: Pool, works: list[Work], numbers: list[int], first: int, until: int
    ) -> Starts | None:
        """Like jobs on a pool, which start in step `first` or later and have ended before step `until`."""
        model, unit, seconds = self.model, pool[0], sum(work.seconds for work in works)
        kw, length = max(work.kw for work in works), self.count(seconds)
        operation = Operation(
            pool, max(first, self.initial.first_start(pool)), until - length, length,
            self.count(seconds + unit.setup), kw - unit.standby_kw, self.initial.is_open[unit], unit.pausable,
            works[0].product, min(unit.turn_down_kw, kw), amounts_in_turn(works, self.route.steps),
        )  # fmt: skip
        if not len(possible := operation.starts):
            return None
        # The search settles an unbroken stage first, since it ties whole groups down, and then the stage
        # that draws the most power.
        draws_most = unit.stage == max(self.route.units.values(), key=lambda other: other.kw).stage
        priority = 2 if self.route.stages[unit.stage].unbroken else int(draws_most)
        counts = model.variable(
            f"{unit.name}.started",
            0,
            len(numbers),
            steps=possible,
            integer=True,
            priority=priority,
            part=str(numbers[0]),
        )
        if len(possible) > 1:
            model.require(f"{unit.name}.cumulative", counts[1:] >= counts[:-1], steps=possible[1:])
        model.decoding.hints.append(
            (counts, lambda earlier: started_in(earlier, self.initial, pool, numbers)[possible])
        )
        starts = Starts(pool, numbers, counts, operation, self.size)
        self.usage.add_starts(works, unit, operation, delayed(counts.size, 0, np.array([1.0, -1.0])), counts)
        self.busy[pool].append(starts.busy)
        return starts

    def _finish(self, orders: list[Order], by_step_end: Expression) -> None:
        for order in orders:
            self.late[order.due or 0].append(-by_step_end)

    def _group(self, orders: list[Order], allowed: Expression, first: int) -> None:
        """If `allowed`, these orders may pass the last stage as one job, from step `first` on."""
        if not orders or any(order.number not in self.earliest for order in orders):
            return
        chosen = []
        for pool in self.pools[-1]:
            if all(pool[0].name in order.durations for order in orders):
                marks = list(accumulate((order.durations[pool[0].name] for order in orders), initial=0.0))
                offsets = [int((mark + ROUNDING) // self.route.steps.seconds) for mark in marks[:-1]]
                earliest = max(
                    first, *(self.earliest[o.number] - at for o, at in zip(orders, offsets, strict=True))
                )
                works = [pool[0].work(order) for order in orders]
                if starts := self._starts(pool, works, [orders[0].number], earliest, self.size):
                    for order, offset in zip(orders, offsets, strict=True):
                        self.jobs.taken[order.number].append(self._shifted(starts.so_far, offset))
                    self._finish(orders, starts.by(starts.operation.ends - 1))
                    self.jobs.group_starts.append((orders[0].number, starts))
                    self.jobs.group_ways[tuple(order.number for order in orders)][starts.operation] = offsets
                    chosen.append(starts.so_far[-1])
        if chosen:
            self.model.require("once", sum(chosen) <= allowed)

    def _continue_group(self, unit: Unit, job: Job, orders: list[Order]) -> None:
        """A group in progress goes on to its end, or breaks off before an order that comes too late."""
        model, grid, steps = self.model, self.model.grid, np.arange(self.size)
        members = [self.initial.orders[number] for number in job.orders]
        marks = np.array(list(accumulate((order.durations[unit.name] for order in members), initial=0.0)))
        times = grid.start + np.maximum(marks - job.progress, 0)
        ends = [end for end in range(job.begun, len(members)) if times[end] < grid.end - ROUNDING] + [
            len(members)
        ]
        ending = model.variable("ending", 0, 1, size=len(ends), integer=True)
        model.require("one_ending", cp.sum(ending) == 1)
        model.require("unbroken", 1 - ending[-1] <= model.slack_once(group_breaks(self.route.name)))
        pool = next(pool for pool in self.pools[-1] if unit in pool)
        frees = [self.initial.first_step(times[end] + unit.setup) for end in ends]
        whole = unstoppable(unit, job, self.initial.orders, grid)
        for terms, amounts in (
            (model.flows.unstoppable_out, whole.taken),
            (model.flows.unstoppable_in, whole.made),
        ):
            for store, amount in amounts.items():
                terms[store].append(amount / grid.hours)
        works, progress = [unit.work(member) for member in members], job.progress + (grid.edges - grid.start)
        for index, end in enumerate(ends):
            profile = Profile(works[:end], progress, unit.standby_kw)
            self.usage.add(profile, lambda amounts: sp.csr_array(amounts[:, None]), ending[index : index + 1])
            self.busy[pool].append((steps < frees[index]) * 1.0 * ending[index])
            for member, needed in zip(members[job.begun : end], times[job.begun :], strict=False):
                self.jobs.taken[member.number].append((grid.ends > needed + ROUNDING) * 1.0 * ending[index])
            self._finish(members[:end], (grid.ends >= times[end] - ROUNDING) * 1.0 * ending[index])
            rest = [order for order in orders if order.number not in job.orders[:end]]
            with model.prefixed(f"after_{end}"):
                self._group(rest, ending[index], self.initial.first_step(times[end]))
        self.jobs.endings.append((unit, ending, frees))

    def _pass_through(self, order_class: OrderClass) -> list[list[Starts]]:
        """Take a class of orders through its remaining stages. Returns the starts at each."""
        model, order, stages = self.model, order_class.orders[0], self.route.stages
        numbers, first, steps = (
            [member.number for member in order_class.orders],
            order_class.ready,
            np.arange(self.size),
        )
        arrived: Expression = len(numbers) * (steps >= first) * 1.0
        started, passed = None, []
        for stage in range(order.stage, len(stages)):
            options: list[Starts] = []
            if order_class.grouped and stage == len(stages) - 1:
                taken = model.total([term for number in numbers for term in self.jobs.taken[number]])
            else:
                after = self.count(stages[stage].transfer) + sum(
                    min(self._shortest(member, later) for member in order_class.orders)
                    for later in range(stage + 1, len(stages))
                )
                for pool in self.pools[stage]:
                    if pool[0].name in order.durations and (
                        starts := self._starts(pool, [pool[0].work(order)], numbers, first, self.size - after)
                    ):
                        options.append(starts)
                taken = model.total([starts.so_far for starts in options])
                passed.append(options)
            model.require(f"{stages[stage].name}.precedence", taken <= arrived)
            if started is None:
                self.waiting.append(-cp.multiply((steps >= order_class.latest) * 1.0, taken))
            else:
                # The plan begins nothing that it does not finish.
                model.require(f"{stages[stage].name}.finished", taken[-1] == started[-1])
                before = stages[stage - 1]
                if before.longest_wait is not None:
                    wait = self.initial.longest_wait(before)
                    model.require(f"{stages[stage].name}.longest_wait", taken >= self._shifted(arrived, wait))
            transfer = self.count(stages[stage].transfer)
            arrived = model.total([starts.by(starts.operation.ends + transfer) for starts in options])
            started, first = taken, first + self._shortest(order, stage)
        for starts in () if order_class.grouped else passed[-1]:
            self._finish([order], starts.by(starts.operation.ends - 1))
        return passed

    def _totals(self) -> None:
        """The power, and the rows over all orders."""
        model, route, grid, steps = self.model, self.route, self.model.grid, np.arange(self.size)
        for pool, terms in self.busy.items():
            model.require(f"{pool[0].name}.capacity", model.total(terms) <= self.initial.free_units(pool))
        model.loads.power[route.name] = cp.multiply(1 / grid.hours, model.total(self.usage.kwh))
        model.loads.headroom[route.name] = model.total(self.usage.headroom)
        if self.initial.shop.waiting.any():
            model.require(
                "longest_wait", model.total(self.waiting) <= model.slack(waits_too_long(route.name))
            )
        backlog = route.backlog(model.snapshot)
        for index, (due, terms) in enumerate(self.late.items()):
            unfinished, is_due = cp.Constant(0) + model.total(terms), steps_from_due(grid, due, route.steps)
            constraint = overdue(route.name, due, route.steps)
            if is_due.any():
                slack = model.slack(constraint, np.where(is_due, np.inf, 0))
                model.require(f"due_{index}", unfinished[is_due] <= slack[is_due], steps=steps[is_due])
            elif model.snapshot.closing is None:
                # Keep pace with what is due beyond the horizon, or all of it could end up due at once.
                may_wait = np.round(terms[0][-1] * backlog.share_after(grid, due))
                slack = model.slack_once(constraint.pace)
                model.require(f"due_{index}.pace", unfinished[-1] <= may_wait + slack)
                if not self._keep_in_time(f"due_{index}.in_time", due, backlog):
                    self.jobs.may_wait[due] = int(may_wait)
        for constraint, hours, _ in backlog.foreseen_delays(grid):
            model.approximation.conceded[constraint] = hours
        model.decoding.decoders.append(partial(setpoints_of, self.jobs, model))
        if not self.jobs.endings:  # the rule does not know when a group in progress frees its unit
            model.decoding.proposals.append(partial(proposal, self.jobs, model))

    def _keep_in_time(self, rule: str, due: Instant, backlog: Backlog) -> bool:
        """Finish enough orders early that the rest, which later plans schedule, still fit before a date.

        Returns whether that asks for any.
        """
        model, earlier = self.model, [terms for other, terms in self.late.items() if other <= due]
        may_wait = backlog.may_wait(due, model.grid.ends)
        if (binds := may_wait < sum(terms[0] for terms in earlier)).any():
            unfinished = cp.Constant(0) + model.total([term for terms in earlier for term in terms])
            slack = model.slack(
                overdue(self.route.name, due, self.route.steps).pace, np.where(binds, np.inf, 0)
            )
            model.require(
                rule, unfinished[binds] <= may_wait[binds] + slack[binds], steps=np.flatnonzero(binds)
            )
        return bool(binds.any())
