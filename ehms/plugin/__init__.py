"""What an extension sees. A kind's spec and physics import from here, and its formulation from `.model`."""

from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.order import OrderStatus
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.domain.task import Task
from ehms.errors import InputError
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    CanBeStopped,
    CanTurnDown,
    Controllable,
    Electrical,
    ExplainsItself,
    FollowsWeather,
    HasBias,
    HasRate,
    HoldsStock,
    KeepsHours,
    Measured,
    Notice,
    Resource,
    Stateful,
    Switchable,
    TakesHeat,
    TakesMessages,
    TakesOrders,
    TimesItsRuns,
    Trend,
    Unplanned,
    WorksInLots,
)
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.state import State
from ehms.plugin.timed import Timed, bind
from ehms.series.clock import HOUR, CalendarTime, Instant
from ehms.series.grid import Array, TimeGrid
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import (
    Amount,
    Between,
    Count,
    Kilowatts,
    Loss,
    PositiveSeconds,
    Range,
    Seconds,
    Share,
    Signed,
    SignedRange,
)
from ehms.units import Quantity, factor

__all__ = [
    "HOUR", "RELATIVE_TOLERANCE", "Amount", "Array", "Asset", "Audited", "Between", "CalendarTime",
    "CanBeStopped", "CanTurnDown", "Checks", "Context", "Controllable", "Count", "Electrical",
    "ElectricalSpec", "ExplainsItself", "FollowsWeather", "HasBias", "HasRate", "HoldsStock", "InputError",
    "Instant", "KeepsHours", "Kilowatts", "Kind", "Loss", "Measured", "Name", "Notice", "OrderStatus",
    "PositiveSeconds", "Quantity", "Range", "Rank", "Resource", "Seconds", "Share", "Signal", "Signed",
    "SignedRange", "SimulationResult", "Snapshot", "SoftConstraint", "Spec", "SpecError", "Stage", "State",
    "Stateful", "Switchable", "TakesHeat", "TakesMessages", "TakesOrders", "Task", "TimeGrid", "Timed",
    "TimesItsRuns", "Trend", "Unplanned", "WorksInLots", "at", "bind", "factor",
]  # fmt: skip
