from ehms.assets.generator.physics import Generator
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Amount


class GeneratorSpec(ElectricalSpec):
    """PV, wind or any other generation that cannot be ordered up."""

    available: Timed
    """The power that it is expected to be able to give."""
    curtailable: bool = False
    """Whether it takes a limit on its output."""
    curtailment_cost: Amount | None = None
    """For energy that is thrown away, such as a lost feed-in premium of '20 EUR/MWh'."""


def build(name: str, spec: GeneratorSpec, context: Context) -> Generator:
    with at("curtailment_cost"):
        cost = spec.curtailment_cost.to(f"{context.currency}/kWh") if spec.curtailment_cost else 0.0
    metered = any(getattr(spec.available, key, None) for key in ("file", "url"))  # may read below 0 at night
    with at("available"):
        available = bind(spec.available, "kW", context, signed=metered)
    return Generator(name, available, spec.curtailable, cost)


KIND = Kind(GeneratorSpec, build, order=120)
