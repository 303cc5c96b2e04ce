"""The keys of everything that draws power."""

import math
from typing import Annotated

from pydantic import BeforeValidator, Field

from ehms.spec.base import Name, Spec
from ehms.spec.fields import Share

PowerFactor = Annotated[float, Field(gt=0, le=1)]
BusName = Annotated[
    str,
    BeforeValidator(lambda name: str(name) if type(name) is int else name, json_schema_input_type=str | int),
]


def kvar_per_kw(power_factor: float | None) -> float:
    return math.tan(math.acos(power_factor or 1.0))


class ElectricalSpec(Spec):
    bus: BusName | None = None
    """Where on the feeder it is connected. Default: the feeder's `bus`."""
    power_factor: PowerFactor | None = None
    """Lagging. Default: 1."""
    heats: dict[Name, Share] = Field(default_factory=dict)
    """Per zone, the share of its power that ends up there as heat."""

    @property
    def kvar_per_kw(self) -> float:
        return kvar_per_kw(self.power_factor)
