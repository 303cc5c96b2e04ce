"""The variables of a route's model, by the jobs that they start."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ehms.assets.route.initial import InitialConditions, OrderClass, Pool
from ehms.assets.route.list_scheduling import Operation
from ehms.assets.route.plant import Unit
from ehms.milp.model import Expression, Variable
from ehms.series.clock import Instant


@dataclass(frozen=True, eq=False)
class Starts:
    """Jobs of one length on one pool. `so_far` is how many have started by each step."""

    pool: Pool
    seconds: float
    so_far: Expression
    counts: Variable
    operation: Operation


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

    def __iter__(self) -> Iterator[Starts]:
        for passed in self.stage_starts.values():
            for options in passed:
                yield from options
        yield from (starts for _, starts in self.group_starts)
