"""The `tariff` section of the site file."""

from pydantic import Field

from ehms.core.asset import Asset
from ehms.spec.base import Spec, at
from ehms.spec.context import Context
from ehms.spec.fields import Kilowatts
from ehms.spec.timed import Timed, bind, written_unit
from ehms.tariff.demand.spec import DemandSpec
from ehms.tariff.energy.physics import EnergyCharge
from ehms.tariff.limits.physics import PowerLimits
from ehms.tariff.limits.spec import LimitSpec, scheduled_limits


class TariffSpec(Spec):
    """What electricity costs, and how much may be drawn."""

    currency: str = Field(pattern="^[A-Z]{3}$")
    """A code such as EUR or USD."""
    energy: Timed
    """The price of energy. Prices that arrive as messages replace it for their intervals."""
    demand: DemandSpec | None = None
    """A charge on the billing period's peak."""
    connection_limit: Kilowatts | None = None
    """What the connection can carry."""
    limits: list[LimitSpec] = Field(default_factory=list)
    """The utility's standing limits. Others arrive as messages."""

    def build(self, context: Context) -> list[Asset]:
        with at("energy"):
            price = bind(self.energy, f"{self.currency}/kWh", context, signed=True)
        unit = written_unit(self.energy) or getattr(price, "stated_unit", None) or f"{self.currency}/MWh"
        with at("limits"):
            limits = PowerLimits(self.connection_limit, scheduled_limits(self.limits, context), context.zone)
        assets: list[Asset] = [EnergyCharge(price, unit), limits]
        if self.demand:
            with at("demand"):
                assets.append(self.demand.build(context))
        return assets
