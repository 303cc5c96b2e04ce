"""The variables of a route's model, by the jobs that they start, and what those jobs draw and move."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.route.initial import InitialConditions, OrderClass, Pool
from ehms.assets.route.list_scheduling import Operation, SetUp
from ehms.assets.route.plant import Unit
from ehms.assets.route.work import Profile, Work
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING

# A coefficient below this share of the amounts that it is worked out from is a remainder of rounding.
_REMAINDER = 1e-12


@dataclass(frozen=True, eq=False)
class Starts:
    """Like jobs on one pool, for some of the orders with these `numbers`."""

    pool: Pool
    numbers: Sequence[int]
    counts: Variable
    """How many have started by each of the operation's possible starts."""
    operation: Operation
    size: int
    """The number of steps in the plan."""

    def by(self, steps: Array) -> Expression:
        """How many have reached a point by each step, given the step in which each possible start does."""
        latest = np.searchsorted(steps, np.arange(self.size), "right") - 1
        rows = np.flatnonzero(latest >= 0)
        shape = (self.size, self.counts.size)
        return sp.csr_array((np.ones(len(rows)), (rows, latest[rows])), shape=shape) @ self.counts

    @cached_property
    def so_far(self) -> Expression:
        return self.by(self.operation.starts)

    @cached_property
    def busy(self) -> Expression:
        """How many hold a unit in each step, with their setups."""
        return self.so_far - self.by(self.operation.frees)


class Jobs:
    def __init__(self, initial: InitialConditions) -> None:
        self.initial, self.route = initial, initial.route
        self.stage_starts: dict[OrderClass, list[list[Starts]]] = {}
        """Per class of orders, the ways through each of its remaining stages."""
        self.taken: dict[int, list[Expression]] = defaultdict(list)
        """Per order of a group, whether the last stage has taken it on, by each step."""
        self.group_starts: list[tuple[int, Starts]] = []
        self.group_ways: dict[tuple[int, ...], dict[Operation, Sequence[int]]] = defaultdict(dict)
        """Per group, by its orders: see `Lot.unbroken`."""
        self.may_wait: dict[Instant, int] = {}
        """Per due date beyond the horizon, how many orders can be left to later plans."""
        self.endings: list[tuple[Unit, Expression, list[int]]] = []
        """Per group in progress: its unit, a binary for each way to end, and the step that then is free."""
        self.set_ups: dict[Pool, SetUp] = {}
        """For the units with changeovers."""

    def __iter__(self) -> Iterator[Starts]:
        for passed in self.stage_starts.values():
            for options in passed:
                yield from options
        yield from (starts for _, starts in self.group_starts)


class Usage:
    """Adds up the energy and the headroom of all work, and passes its flows and costs to the model."""

    def __init__(self, initial: InitialConditions, model: Model) -> None:
        self.model, self.steps, flows = model, initial.route.steps, initial.shop.result.flows
        self.kwh: list[Expression] = [initial.shop.kwh]
        self.headroom: list[Expression] = [initial.shop.headroom]
        for kind in ("made", "taken", "added", "unstoppable_in", "unstoppable_out"):
            for store, values in getattr(flows, kind).items():
                getattr(model.flows, kind)[store].append(values)
        for store, amount in flows.arriving.items():
            model.flows.arriving[store] += amount
        for store, amount in flows.finishing.items():
            model.flows.finishing[store].append(cp.Constant(amount))

    def add(self, profile: Profile, spread: Callable[[Array], Any], variable: Expression) -> None:
        """`spread` turns amounts along the profile into the matrix from the variable to the plan's steps."""
        flows, per_hour = self.model.flows, sp.diags_array(1 / self.model.grid.hours)
        self.kwh.append(spread(profile.kwh) @ variable)
        for terms, amounts in ((flows.taken, profile.taken), (flows.made, profile.made)):
            for store, amount in amounts.items():
                terms[store].append((per_hour @ spread(amount)) @ variable)
        for crew, people in profile.people.items():
            flows.taken[crew].append(spread(people) @ variable)

    def add_starts(
        self, works: Sequence[Work], unit: Unit, operation: Operation, starts: Any, variable: Variable
    ) -> None:
        """`starts @ variable` is how often the works begin at each of the operation's possible starts."""
        model, size, count = self.model, len(self.model.grid), len(operation.starts)

        def spread(amounts: Array, steps: Array = operation.worked) -> Any:
            columns = np.repeat(np.arange(count), len(amounts))
            # The row after the plan's last step takes the lots that are ready at its very end.
            matrix = sp.csr_array(
                (np.tile(amounts, count), (steps.ravel(), columns)), shape=(size + 1, count)
            )
            matrix = matrix @ starts
            # On cumulative counts, equal amounts in neighbouring steps cancel but for rounding.
            matrix.data[np.abs(matrix.data) < _REMAINDER * np.abs(amounts).max()] = 0
            return matrix

        progress = self.steps.seconds * np.arange(operation.length + 1)
        if operation.length:
            self.add(Profile(works, progress, unit.standby_kw), lambda a: spread(a)[:size], variable)
        if operation.turn_down_kw:
            is_filled = progress[1:] <= works[0].seconds + ROUNDING
            self.headroom.append(spread(operation.turn_down_kw * is_filled)[:size] @ variable)
        for work in works:
            for store, amount in work.removed:
                model.flows.removed[store].append(
                    spread(np.array([amount]), operation.starts)[:size] @ variable
                )
            for store, amount in work.added:
                added = spread(np.array([amount]), operation.ends) @ variable
                model.flows.added[store].append(added[:size])
                model.flows.finishing[store].append(added[size])
            if work.cost:
                model.add_cost(work.cost * cp.sum(starts @ variable))
