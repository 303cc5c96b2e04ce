from ehms.assets.market.physics import Market
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.series.clock import DAY
from ehms.series.steps import Steps
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import PositiveSeconds


class MarketSpec(Spec):
    """A market on which a flexible load may be traded, instead of at the energy price."""

    price: Timed
    block: PositiveSeconds
    """Its resolution: a trade has one power for this long."""


def build(name: str, spec: MarketSpec, context: Context) -> Market:
    if DAY % spec.block or (spec.block % context.step and context.step % spec.block):
        raise SpecError(f"must divide a day, and fit the steps of {context.step / 60:g} min", "block")
    with at("price"):
        price = bind(spec.price, f"{context.currency}/kWh", context, signed=True)
    return Market(name, price, Steps(spec.block, context.zone))


KIND = Kind(MarketSpec, build, order=40)
