import math
from typing import Annotated

from ehms.assets.parts.ramp.physics import Ramp
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.series.steps import Steps
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import EITHER, LONG, SHORT, Amount, Range, positive
from ehms.units import Quantity, converts


class UpAndDownSpec(Spec):
    up: Amount | None = None
    down: Amount | None = None
    """Default for either: no limit."""


def _per_hour(written: Quantity | None, rate: Range) -> float:
    if written is None:
        return math.inf
    if converts(written.unit, "1/h"):
        return positive(written.to("1/h") * rate.high)
    if not converts(written.unit, f"({rate.unit})/h"):
        examples = f"'{written.value:g} {rate.unit} per h' or '2 %/min'"
        raise InputError(f"'{written}' is not a change of its rate over time, such as {examples}")
    return positive(written.to(f"({rate.unit})/h"))


class RampSpec(Spec):
    """The key of a machine whose rate may change only so fast."""

    ramp: Annotated[Annotated[Amount, SHORT] | Annotated[UpAndDownSpec, LONG], EITHER] | None = None
    """The most that its rate may change, such as '10 t/h per h' or '2 %/min'; or {up: …, down: …}."""

    def ramp_of(self, name: str, rate: Range, context: Context) -> Ramp | None:
        if self.ramp is None:
            return None
        if rate.low == rate.high:
            raise SpecError("has a meaning only with a range of rates, such as '1 .. 2 t/h'", "ramp")
        limits = []
        for side in ("up", "down"):
            with at("ramp", *([] if isinstance(self.ramp, Quantity) else [side])):
                limits.append(
                    _per_hour(
                        self.ramp if isinstance(self.ramp, Quantity) else getattr(self.ramp, side), rate
                    )
                )
        return Ramp(name, rate, limits[0], limits[1], Steps(context.step, context.zone))
