from typing import Annotated, Literal

from pydantic import Field

from ehms.plugin.context import Context
from ehms.series.clock import HOUR
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Texts
from ehms.tariff.blocks.physics import Blocks
from ehms.tariff.demand.spec import BillingDay, MeterInterval
from ehms.tariff.periods import Billing
from ehms.tariff.tiers.spec import TierSpec, build_tiers
from ehms.units import Quantity, converts


class BlocksSpec(Spec):
    """Prices by amount used, on top of the energy price. They may rise or fall from tier to tier."""

    name: Name | None = None
    """Its line on the bill, and its name in the history. Needed where there are several."""
    per: Literal["interval", "day", "week", "month"]
    """Over what the use is added up. For an interval, thresholds may be in kW."""
    tiers: Annotated[list[TierSpec], Field(min_length=1)]
    averaged_over: MeterInterval = 900.0
    """With 'per: interval': the meter's interval. Default: 15 min."""
    billing_day: BillingDay = 1
    when: Texts | None = None
    """Only energy inside these windows counts. Default: all."""

    def build(self, context: Context) -> Blocks:
        for key, per in (("averaged_over", "interval"), ("billing_day", "month")):
            if key in self.model_fields_set and self.per != per:
                raise SpecError(f"has a meaning only with 'per: {per}'", key)

        def kwh(above: Quantity) -> float:
            if self.per == "interval" and converts(above.unit, "kW"):
                return above.to("kW") * self.averaged_over / HOUR
            return above.to("kWh")

        with at("tiers"):
            tiers = build_tiers(self.tiers, kwh, f"{context.currency}/kWh")
        with at("when"):
            windows = None if self.when is None else context.windows(self.when)
        over = (
            self.averaged_over
            if self.per == "interval"
            else Billing(self.per, self.billing_day, context.zone)
        )
        return Blocks(self.name or "blocks", tiers, over, windows, context.zone)
