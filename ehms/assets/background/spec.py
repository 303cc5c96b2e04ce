from typing import Annotated

from ehms.assets.background.physics import Background
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import EITHER, LONG, SHORT, Signed
from ehms.units import Quantity


class BackgroundSpec(ElectricalSpec):
    """A load that is not planned, such as lighting."""

    power: Timed
    generates: bool = False
    """Whether its power may be negative, as where generation that is not planned lies behind it."""


Entry = Annotated[Annotated[Signed, SHORT] | Annotated[BackgroundSpec, LONG], EITHER]


def build(name: str, spec: Quantity | BackgroundSpec, context: Context) -> Background:
    if isinstance(spec, Quantity):
        return Background(name, bind(spec, "kW", context))
    with at("power"):
        return Background(name, bind(spec.power, "kW", context, signed=spec.generates), spec.generates)


KIND = Kind(Entry, build, order=150)
