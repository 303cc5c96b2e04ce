"""The keys of everything that draws power."""

import math
from typing import Annotated

from pydantic import BeforeValidator, Field

from ehms.spec.base import Spec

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

    @property
    def kvar_per_kw(self) -> float:
        return kvar_per_kw(self.power_factor)
