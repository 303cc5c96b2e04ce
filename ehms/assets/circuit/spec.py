import math
from typing import Annotated

from pydantic import AfterValidator, Field

from ehms.assets.circuit.physics import Circuit, Rating
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import PowerFactor
from ehms.spec.fields import Amount, Kilowatts, measured_in, one_or_more, positive, written_as


class CircuitSpec(Spec):
    """A transformer, a busbar or a cable that limits the assets behind it."""

    limit: Amount
    """The most that it carries at any moment, such as '250 kW', '400 kVA' or '63 A'."""
    voltage: Annotated[float, measured_in("V"), AfterValidator(positive), written_as("400 V")] | None = None
    """Between two of its three phases, for a limit in A."""
    feeds: Annotated[list[Name], Field(min_length=1), one_or_more(str)]
    """The assets and the other circuits that are directly behind it."""
    export_limit: Kilowatts | None = None
    """The most that may flow back through it. Default: `limit`."""
    power_factor: PowerFactor | None = None
    """Of all its load, for a limit in kVA or A. Default: each asset's own."""


def build(name: str, spec: CircuitSpec, context: Context) -> Circuit:
    is_current = spec.limit.unit in ("A", "kA")
    is_apparent = is_current or "VA" in spec.limit.unit
    with at("limit"):
        limit = positive(spec.limit.to("kA" if is_current else "kVA" if is_apparent else "kW"))
    if is_current:
        if spec.voltage is None:
            raise SpecError(
                "is a current, so add a 'voltage' such as '400 V', or write it in kW or kVA", "limit"
            )
        limit *= math.sqrt(3) * spec.voltage
    elif spec.voltage is not None:
        raise SpecError("has no meaning unless 'limit' is in A", "voltage")
    if spec.power_factor:
        if not is_apparent:
            raise SpecError("has no meaning unless 'limit' is in kVA or A", "power_factor")
        limit, is_apparent = limit * spec.power_factor, False
    if spec.export_limit is not None and spec.export_limit > limit:
        raise SpecError(f"is more than the {limit:g} kW that 'limit' allows", "export_limit")
    return Circuit(name, Rating(limit, is_apparent, spec.export_limit), spec.feeds)


KIND = Kind(CircuitSpec, build, order=950, ratings=("export_limit",))
