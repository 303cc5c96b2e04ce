"""A verified plan, in the form in which it is printed, published and stored."""

import math
from datetime import datetime
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict

from ehms.domain.checks import Shortfall
from ehms.domain.order import OrderStatus
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import CLOSING_OVER
from ehms.domain.task import Task
from ehms.domain.terminal_targets import TerminalTargets
from ehms.series.clock import MINUTE, iso, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.site import Site

Values: TypeAlias = dict[str, dict[str, bool | int | float]]

# A shortfall's line of text names no more of its items.
_MOST_ITEMS = 10


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class PlannedShortfall(_Record):
    """A soft constraint's shortfall, of at most `amount`, from `start` to `end`."""

    name: str
    rule: str
    rank: str
    amount: float
    unit: str
    start: str
    end: str
    items: list[str] = []
    """What it concerns, such as the orders that are late."""
    priced: bool = False
    """Whether it is a stock that nobody asked for, which the plan found too dear to make or to empty."""

    @classmethod
    def of(cls, shortfall: Shortfall, site: Site, priced: bool = False) -> "PlannedShortfall":
        constraint = shortfall.constraint
        start, end = iso(shortfall.start, site.zone), iso(shortfall.end, site.zone)
        return cls(
            name=constraint.asset, rule=constraint.rule, rank=constraint.rank, unit=constraint.unit,
            amount=float(f"{shortfall.amount:.6g}"), start=start, end=end, items=list(shortfall.items),
            priced=priced,
        )  # fmt: skip

    @property
    def is_surplus(self) -> bool:
        """Whether a stock ends the plan too high, and not too low."""
        return self.rule.endswith(CLOSING_OVER)

    def covers(self, other: "PlannedShortfall") -> bool:
        """Whether the other is of the same rule, within this one's time, and no larger."""
        first, last, start, end = map(parse_time, (self.start, self.end, other.start, other.end))
        is_same = (self.name, self.rule) == (other.name, other.rule)
        return is_same and first <= start and end <= last and other.amount <= 1.01 * self.amount

    def __str__(self) -> str:
        start, end = (moment[:16].replace("T", " ") for moment in (self.start, self.end))
        size = f"{self.amount:,.0f}" if self.amount >= 1000 else f"{self.amount:.4g}"
        amount = f", by {size} {self.unit}" if self.unit else ""
        named, more = self.items[:_MOST_ITEMS], len(self.items) - _MOST_ITEMS
        items = f": {', '.join(named)}" * bool(named) + f" and {more} more" * (more > 0)
        return f"{self.name}: {self.rule}{amount} ({start if start == end else f'{start} to {end}'}){items}"


class Explanation(_Record):
    """Why the shortfalls of one asset and rank come about."""

    name: str
    rank: str
    rules: list[str]
    """The rules that conflict, in the words of the site file."""
    changes: list[str]
    """Changes that would each help, smallest first."""
    text: str


class PlannedTask(_Record):
    """A batch, or an order on one stage. It has no `end` if that lies beyond the plan."""

    asset: str
    unit: str
    name: str
    start: str
    end: str | None
    size: float | None

    @classmethod
    def of(cls, task: Task, site: Site) -> "PlannedTask":
        start, end = iso(round(task.start), site.zone), iso(round(task.end), site.zone) if task.end else None
        return cls(asset=task.asset, unit=task.unit, name=task.name, start=start, end=end, size=task.size)


class PlannedOrder(_Record):
    """An order, with the time at which it was finished or is expected to be. A route's has no amount."""

    asset: str
    id: str
    status: str
    amount: float | None
    made: float | None
    unit: str
    due: str | None
    priority: int
    finish: str | None
    """None if it is not known."""
    late_minutes: float | None
    beyond_plan: bool
    """Whether it finishes after the plan's end. `finish` is then an estimate from the machines' ratings."""

    @classmethod
    def of(cls, order: OrderStatus, site: Site) -> "PlannedOrder":
        amount, made = (
            None if value is None else float(f"{value:.9g}") for value in (order.amount, order.made)
        )
        due, finish = (None if time is None else round(time) for time in (order.due, order.finish))
        return cls(
            asset=order.asset, id=order.id, status=order.status, amount=amount, made=made, unit=order.unit,
            due=None if due is None else iso(due, site.zone), priority=order.priority,
            finish=None if finish is None else iso(finish, site.zone),
            late_minutes=None if due is None or finish is None else round(max(finish - due, 0) / MINUTE, 1),
            beyond_plan=order.is_estimate,
        )  # fmt: skip

    @property
    def verdict(self) -> str:
        """Whether it is on time, in a few words."""
        if self.late_minutes is None:
            return "no finish in sight" if self.beyond_plan else ""
        if not self.late_minutes:
            return "on time"
        hours, minutes = divmod(math.ceil(self.late_minutes), 60)
        delay = f"{hours} h " * bool(hours) + f"{minutes} min " * bool(minutes)
        return "at least " * self.beyond_plan + f"{delay}late"


class Step(_Record):
    start: str
    end: str
    price: float
    power_kw: float
    limit_kw: float | None
    filled: list[str]
    """The inputs whose value for this step was not known."""
    setpoints: Values
    expected: Values
    """What each asset should report: rates during the step, levels at its end."""


class Plan(_Record):
    site: str
    currency: str
    timezone: str = "UTC"
    cost: float
    """The bill for the plan, as the verifier works it out."""
    bound: float | None
    """No plan with shortfalls as small as these costs less."""
    gap: float | None
    objective: float | None = None
    """The solver's objective. It differs from the cost only by margins and approximations."""
    verified: bool
    solver: str
    seconds: float
    energy_kwh: float
    peak_kw: float
    breakdown: dict[str, float]
    shortfalls: list[PlannedShortfall]
    unproven_ranks: list[str] = []
    """The ranks whose shortfall may not be the least, because the time ended the search."""
    stock_prices: dict[str, float] = {}
    """For each closing level that the site file does not give, the price of a unit that is missing."""
    explanations: list[Explanation] = []
    accepted_misses: dict[str, float]
    curve_error_kw: dict[str, float] = {}
    """Per asset, the largest error of its piecewise linear curve. The cost is on the true curves."""
    outlook: TerminalTargets = TerminalTargets()
    price_unit: str
    units: dict[str, dict[str, str]]
    tasks: list[PlannedTask] = []
    orders: list[PlannedOrder] = []
    """The open orders of each asset, in the sequence in which they are filled."""
    steps: list[Step]

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def table(self) -> list[dict[str, Any]]:
        """One row for each step, with units in the keys."""

        def row(step: Step) -> dict[str, Any]:
            cells = {
                "start": step.start,
                "end": step.end,
                f"price [{self.price_unit}]": step.price,
                "power [kW]": step.power_kw,
                "limit [kW]": step.limit_kw,
                "filled": " ".join(step.filled),
            }
            for asset, values in (*step.expected.items(), *step.setpoints.items()):
                for name, value in values.items():
                    unit = self.units[asset].get(name)
                    cells[f"{asset}.{name}" + (f" [{unit}]" if unit else "")] = value + 0
            return cells

        return [row(step) for step in self.steps]

    def to_dataframe(self) -> Any:
        """The table as a pandas DataFrame, by the start of each step on the site's clock."""
        import pandas as pd

        frame = pd.DataFrame(self.table()).astype({"limit [kW]": float})
        for key in ("start", "end"):
            frame[key] = pd.to_datetime(frame[key], utc=True).dt.tz_convert(self.timezone)
        return frame.set_index("start")

    @cached_property
    def grid(self) -> TimeGrid:
        edges = [self.steps[0].start, *(step.end for step in self.steps)]
        return TimeGrid(np.array([datetime.fromisoformat(edge).timestamp() for edge in edges]))

    def setpoints(self) -> Setpoints:
        return {
            asset: {
                name: np.array([step.setpoints[asset][name] for step in self.steps], float) for name in named
            }
            for asset, named in self.steps[0].setpoints.items()
        }

    def setpoints_on(self, grid: TimeGrid) -> Setpoints:
        """The setpoints at the start of each step of another grid; NaN outside this plan."""
        steps = np.searchsorted(self.grid.edges, grid.starts, side="right") - 1
        return {
            asset: {
                name: np.append(values, np.nan)[np.minimum(steps, len(values))]
                for name, values in named.items()
            }
            for asset, named in self.setpoints().items()
        }
