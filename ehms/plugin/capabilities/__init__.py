"""What an asset can do beyond the core of its contract. Code outside a kind asks for these, not for kinds."""

from ehms.plugin.capabilities.control import (
    CanBeStopped,
    CanTurnDown,
    Controllable,
    Curtailable,
    HasBias,
    HasPhases,
    HasRate,
    Measured,
    Notice,
    StoresPower,
    Switchable,
    TakesMessages,
    TakesTurns,
    TimesItsRuns,
    can_turn_down,
)
from ehms.plugin.capabilities.description import ExplainsItself, Trend, headline, trends
from ehms.plugin.capabilities.orders import MadeToOrder, TakesOrders
from ehms.plugin.capabilities.physics import (
    Audited,
    CapsPower,
    Electrical,
    FollowsWeather,
    HoldsStock,
    KeepsHours,
    LimitsGroup,
    Resource,
    Stateful,
    TakesHeat,
    Unplanned,
    WorksInLots,
)

__all__ = [
    "Audited", "CanBeStopped", "CanTurnDown", "CapsPower", "Controllable", "Curtailable", "Electrical",
    "ExplainsItself", "FollowsWeather", "HasBias", "HasPhases", "HasRate", "HoldsStock", "KeepsHours",
    "LimitsGroup", "MadeToOrder", "Measured", "Notice", "Resource", "Stateful", "StoresPower", "Switchable",
    "TakesHeat", "TakesMessages", "TakesOrders", "TakesTurns", "TimesItsRuns", "Trend", "Unplanned",
    "WorksInLots", "can_turn_down", "headline", "trends",
]  # fmt: skip
