"""The shapes of the API's answers. Times are ISO 8601 on the site's clock."""

from typing import Any

from pydantic import BaseModel

from ehms.control.dispatch.fallback import FallbackLevel
from ehms.planning.plan import Explanation, PlannedOrder
from ehms.web.agenda import Entry
from ehms.web.charts import Chart


class SiteFacts(BaseModel):
    name: str
    description: str
    timezone: str
    currency: str
    signals: dict[str, str]
    actions: dict[str, list[str]]


class Alarm(BaseModel):
    key: str
    message: str
    since: str


class Link(BaseModel):
    peer: str
    connected: bool


class ActiveOverride(BaseModel):
    id: str
    action: str
    asset: str | None
    value: float | None
    until: str
    by: str
    reason: str


class Status(BaseModel):
    site: str
    time: str
    healthy: bool
    mode: str
    ladder: FallbackLevel
    plan: int | None
    plan_in_force: bool
    held: dict[str, str]
    shed: list[str]
    overrides: list[ActiveOverride]
    drivers: dict[str, Link]
    alarms: list[Alarm]
    signals: dict[str, float]
    peak_kw: float | None


class PastCycle(BaseModel):
    id: int
    time: str
    reasons: list[str]
    error: str | None


class Board(BaseModel):
    plan: int | None
    cost: float
    breakdown: dict[str, float]
    energy_kwh: float
    peak_kw: float
    hours: float
    shortfalls: list[dict[str, Any]]
    explanations: list[Explanation]
    agenda: list[Entry]
    orders: list[dict[str, Any]]
    chart: Chart


class Interval(BaseModel):
    start: str
    end: str
    value: float


class Measurements(BaseModel):
    unit: str
    intervals: list[Interval]


class Savings(BaseModel):
    pending: bool
    start: str | None = None
    end: str | None = None
    hours: float | None = None
    cost: float | None = None
    baseline_cost: float | None = None
    saving: float | None = None


class Preview(BaseModel):
    until: str
    cost_before: float
    cost_after: float
    extra_cost: float
    peak_kw_before: float
    peak_kw_after: float
    new_shortfalls: list[dict[str, Any]]
    held: str | None
    """The fault that outranks the override for as long as it lasts."""
    beyond_plan: bool


class Accepted(BaseModel):
    id: str


class AcceptedOrders(BaseModel):
    orders: list[PlannedOrder]
    """Those that the request names. A new or changed one has no `finish` until the next plan is made."""
