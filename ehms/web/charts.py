"""A plan, and what was measured, as panels on one time axis. static/charts.js draws them."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from ehms.assets.meter.physics import METER
from ehms.control.inputs.summaries import PRICE
from ehms.planning.plan import Plan
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import WorksInLots, trends
from ehms.plugin.messages import Key
from ehms.series.clock import Instant, parse_time
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.site.site import Site
from ehms.units import factor
from ehms.web.wording import doing

Role = Literal["planned", "measured", "guessed", "limit", "bound", "rival", "ideal"]


class Line(BaseModel):
    name: str
    role: Role
    points: list[tuple[float, float, float]]
    """The start and the end, in seconds since 1970, and the value."""
    at_ends: bool = False
    """Whether each value holds at its end, like a level, and not throughout."""


class Bar(BaseModel):
    start: float
    end: float
    label: str
    role: Role = "planned"
    height: float = 1.0
    task: bool = False


class Panel(BaseModel):
    group: str
    title: str
    unit: str = ""
    size: Literal["row", "strip", "medium", "tall"] = "strip"
    from_zero: bool = False
    lines: list[Line] = []
    bars: list[Bar] = []


class Chart(BaseModel):
    zone: str
    start: float
    end: float
    now: float | None = None
    panels: list[Panel]
    trouble: list[Bar] = []


def line(name: str, role: Role, steps: TimeGrid | Series, values: Array, at_ends: bool = False) -> Line:
    points = np.array([steps.starts, steps.ends, np.round(values, 6)]).T
    return Line(name=name, role=role, points=points[np.isfinite(values)].tolist(), at_ends=at_ends)


def shown_signals(site: Site) -> list[Key]:
    """The signals whose recorded values are drawn beside a plan."""
    shown = {(name, trend.signal) for name, asset in site.assets.items() for trend in trends(asset)}
    keys = [key for key in site.signals() if key in shown or key[1] == "on"]
    return [PRICE, (METER, "power"), *keys]


def plan_chart(
    site: Site,
    plan: Plan,
    measured: Mapping[Key, Series] | None = None,
    peak_kw: float | None = None,
    now: Instant | None = None,
) -> Chart:
    measured = {key: series for key, series in (measured or {}).items() if series}
    start = min([plan.grid.start, *(float(series.starts[0]) for series in measured.values())])
    drawing = _Drawing(site, plan, measured, TimeGrid.between(start, plan.grid.end))
    trouble = [
        Bar(
            start=parse_time(shortfall.start),
            end=parse_time(shortfall.end),
            label=str(shortfall),
            role="limit",
        )
        for shortfall in plan.shortfalls
    ]
    panels = [drawing.price(), drawing.power(peak_kw), *drawing.work(), *drawing.values()]
    order = ["Electricity", "Work", "Flows", "Levels", "Feeder"]
    panels.sort(key=lambda panel: order.index(panel.group))
    return Chart(zone=site.zone.key, start=start, end=plan.grid.end, now=now, panels=panels, trouble=trouble)


class _Drawing:
    def __init__(self, site: Site, plan: Plan, measured: Mapping[Key, Series], span: TimeGrid) -> None:
        self.site, self.plan, self.measured, self.span = site, plan, measured, span

    def _planned(self, name: str, role: Role, values: list[Any], at_ends: bool = False) -> Line:
        return line(name, role, self.plan.grid, np.array(values, float), at_ends)

    def _past(self, key: Key, name: str = "measured", scale: float = 1.0) -> list[Line]:
        series = self.measured.get(key)
        return [line(name, "measured", series, series.values * scale)] if series else []

    def _level(self, name: str, role: Role, value: float | None) -> list[Line]:
        return [] if value is None else [line(name, role, self.span, np.array([value], float))]

    def price(self) -> Panel:
        plan = self.plan
        guessed = [any(name.endswith("/price") for name in step.filled) for step in plan.steps]
        prices = np.array([step.price for step in plan.steps])
        lines = [
            *self._past(PRICE, "past", factor(f"{plan.currency}/kWh", plan.price_unit)),
            line("known", "planned", plan.grid, np.where(guessed, np.nan, prices)),
            line("forecast", "guessed", plan.grid, np.where(guessed, prices, np.nan)),
        ]
        return _panel("Electricity", "Price", plan.price_unit, lines, size="medium")

    def power(self, peak_kw: float | None) -> Panel:
        steps, connection = self.plan.steps, self.site.spec.tariff.connection_limit
        lines = [
            self._planned("planned", "planned", [step.power_kw for step in steps]),
            *self._past((METER, "power")),
            self._planned("utility's limit", "limit", [step.limit_kw for step in steps]),
            *self._level("month's peak", "bound", peak_kw or None),
            *self._level(
                "connection", "limit", connection if (connection or 0) < 1.5 * self.plan.peak_kw else None
            ),
        ]
        return _panel("Electricity", "Power", "kW", lines, size="tall", from_zero=True)

    def work(self) -> Iterator[Panel]:
        plan = self.plan
        units: dict[str, list[Bar]] = {}
        for asset in (asset for asset in self.site.commanded if asset.name in plan.steps[0].setpoints):
            if "on" in asset.setpoints:
                units[asset.name] = [*self._ran(asset.name), *self._runs(asset)]
            elif isinstance(asset, WorksInLots):
                units |= {unit: [] for unit in asset.task_units}
        for task in plan.tasks:
            end = parse_time(task.end) if task.end else plan.grid.end
            size = f"{task.size:.3g} {plan.units[task.asset].get('size', '')}" if task.size else ""
            label = f"{task.name * (task.name != task.unit)} {size}".strip() or task.name
            units.setdefault(task.unit, []).append(
                Bar(start=parse_time(task.start), end=end, label=label, task=True)
            )
        return (Panel(group="Work", title=name, size="row", bars=bars) for name, bars in units.items())

    def _ran(self, name: str) -> Iterator[Bar]:
        on = self.measured.get((name, "on"), Series.of([]))
        for start, end, share in on.until(self.plan.grid.start).intervals():
            if share > 0.5:
                yield Bar(start=start, end=end, label="ran", role="measured")

    def _runs(self, asset: Asset) -> Iterator[Bar]:
        plan, name = self.plan, asset.name
        kw = np.abs([step.expected[name].get("power", 1.0) for step in plan.steps])
        labels = [step.setpoints[name]["on"] and doing(plan, step, asset) for step in plan.steps]
        for label, group in groupby(range(len(labels)), labels.__getitem__):
            if label:
                steps = list(group)
                height = float(0.3 + 0.7 * kw[steps[0]] / kw.max()) if kw.max() else 1.0
                start, end = plan.grid.starts[steps[0]], plan.grid.ends[steps[-1]]
                yield Bar(start=start, end=end, label=label, height=height)

    def values(self) -> Iterator[Panel]:
        plan = self.plan
        for name, asset in self.site.assets.items():
            for trend in (t for t in trends(asset) if t.signal in plan.steps[0].expected.get(name, {})):
                values = [step.expected[name][trend.signal] for step in plan.steps]
                if trend.hidden_if_zero and not any(values) and (name, trend.signal) not in self.measured:
                    continue
                low, high = trend.band
                if high and trend.from_zero and high > 5 * max(values):
                    high = None  # a limit this far above the values would flatten their line
                lines = [
                    self._planned("planned", "planned", values, trend.group == "Levels"),
                    *self._past((name, trend.signal)),
                    *self._level("min", "bound", low),
                    *self._level("max", "bound", high),
                ]
                # The title would repeat the group's heading for the feeder, so the signal's name is used.
                title = trend.signal if name == trend.group.lower() else name
                unit = plan.units[name].get(trend.signal, "")
                yield _panel(trend.group, title, unit, lines, from_zero=trend.from_zero)


def _panel(group: str, title: str, unit: str, lines: list[Line], **rest: Any) -> Panel:
    return Panel(group=group, title=title, unit=unit, lines=[each for each in lines if each.points], **rest)
