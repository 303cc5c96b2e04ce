from typing import Annotated

from pydantic import Field

from ehms.assets.parts.output.physics import Requirements
from ehms.assets.parts.output.spec import OrderId, Produces, StoreOrderSpec, build_dues, order_terms
from ehms.assets.store.physics import Store
from ehms.assets.total.physics import Total
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Amount, Unit, one_or_more
from ehms.units import converts, factor


class TotalSpec(Spec):
    """The sum of several stores. A plan chooses which of them meets its targets."""

    stores: Annotated[list[Name], Field(min_length=1), one_or_more(str)]
    unit: Unit | None = None
    """Default: that of its first store."""
    min: Amount | None = None
    """What they must hold together at all times."""
    level: Produces = Field(default_factory=list)
    """What they must hold together at a time, such as '40 t by 2026-07-01T12:00'."""
    produce: Produces = Field(default_factory=list)
    """What must be made of them together, such as '25 t per day'."""
    orders: dict[OrderId, StoreOrderSpec] | None = None
    """Orders by their id, which any of the stores can fill."""


def build(name: str, spec: TotalSpec, context: Context) -> Total:
    members: dict[str, Store] = {}
    for index, member in enumerate(spec.stores):
        with at("stores", index):
            if member in members:
                raise InputError(f"'{member}' is listed twice")
            members[member] = store = context.find(member, Store)
            if not converts(store.unit, unit := spec.unit or members[spec.stores[0]].unit):
                raise InputError(f"'{member}' holds {store.unit}, which cannot be added to {unit}")
        if (spec.min is not None or spec.level) and (store.unlimited or not store.is_storable):
            raise SpecError(f"'{member}' has no level to add up", "level" if spec.level else "min")
    for index in (index for index, entry in enumerate(spec.level) if entry.opens):
        raise SpecError("has no meaning for a level", "level", index, "from")
    with at("min"):
        least = spec.min.to(unit) if spec.min else 0.0
    orders = None if spec.orders is None else order_terms(spec.orders, unit, context.zone)
    return Total(
        name,
        unit,
        context.zone,
        [(store, factor(store.unit, unit)) for store in members.values()],
        Requirements(build_dues("produce", spec.produce, unit, context), orders),
        least,
        build_dues("level", spec.level, unit, context),
    )


KIND = Kind(TotalSpec, build, order=25)
