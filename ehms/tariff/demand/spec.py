from typing import Annotated

from pydantic import Field

from ehms.series.calendar import Period
from ehms.series.clock import DAY
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.context import Context
from ehms.spec.fields import NOT_BOOLEAN, Amount, Kilowatts, PositiveSeconds
from ehms.tariff.demand.physics import DemandCharge


class DemandSpec(Spec):
    price: Amount
    """Per kW of the period's peak, such as '7 CAD/kW'."""
    per: Period = "month"
    """The billing period."""
    billing_day: Annotated[int, Field(ge=1, le=28), NOT_BOOLEAN] = 1
    """The day of the month on which a monthly period begins."""
    averaged_over: PositiveSeconds = 900.0
    """The meter's interval. Default: 15 min."""
    peak_so_far: Kilowatts | None = None
    """The current period's peak before ehms began to record. Recorded history takes its place."""

    def build(self, context: Context) -> DemandCharge:
        if DAY % self.averaged_over or self.averaged_over < 60:
            raise SpecError(
                "must divide a day evenly and be at least 1 min, such as '15 min'", "averaged_over"
            )
        if self.billing_day != 1 and self.per != "month":
            raise SpecError("has a meaning only with 'per: month'", "billing_day")
        with at("price"):
            price = self.price.to(f"{context.currency}/kW")
        return DemandCharge(
            price, self.per, self.billing_day, self.averaged_over, self.peak_so_far, context.zone
        )
