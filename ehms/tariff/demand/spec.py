from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.series.calendar import Period, Recurring
from ehms.series.clock import DAY
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Amount, Kilowatts, PositiveSeconds, Share, Texts
from ehms.tariff.demand.physics import DemandCharge, Ratchet
from ehms.tariff.periods import Billing
from ehms.tariff.tiers.physics import Tiers
from ehms.tariff.tiers.spec import TierSpec, build_tiers


def _divides_a_day(seconds: float) -> float:
    if DAY % seconds or seconds < 60:
        raise InputError("must divide a day evenly and be at least 1 min, such as '15 min'")
    return seconds


MeterInterval = Annotated[PositiveSeconds, AfterValidator(_divides_a_day)]
BillingDay = Annotated[int, Field(strict=True, ge=1, le=28)]


def _months(texts: list[str] | None) -> frozenset[int]:
    chosen = Recurring.parse(",".join(texts)) if texts else Recurring()
    if chosen != Recurring(months=chosen.months):
        raise InputError("name months only, such as 'jun-sep'")
    return chosen.months


class RatchetSpec(Spec):
    """At least a share of an earlier period's peak is billed."""

    share: Share
    periods: int = Field(11, strict=True, ge=1, le=60)
    """How many periods it looks back."""
    months: Texts | None = None
    """Only the peaks of these months count, such as 'jun-sep'."""
    peak: Kilowatts = 0.0
    """The highest such peak from before ehms, taken to lie in the latest period that counts."""


class DemandSpec(Spec):
    name: Name | None = None
    """Its line on the bill, and its name in the history. Needed where there are several."""
    price: Amount | None = None
    """Per kW of the period's peak, such as '7 CAD/kW'."""
    tiers: Annotated[list[TierSpec], Field(min_length=1)] | None = None
    """Instead of `price`: prices that change with the peak."""
    per: Period = "month"
    """The billing period."""
    billing_day: BillingDay = 1
    """The day of the month on which a monthly period begins."""
    averaged_over: MeterInterval = 900.0
    """The meter's interval. Default: 15 min."""
    when: Texts | None = None
    """Only intervals inside these windows count. Default: all."""
    season: Texts | None = None
    """The months in which it is billed. Peaks in other months still count for the ratchet."""
    ratchet: RatchetSpec | None = None
    peak_so_far: Kilowatts | None = None
    """The current period's peak before ehms began to record. Recorded history takes its place."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.price is None and self.tiers is None:
            raise InputError("the key 'price' is missing")
        if self.price is not None and self.tiers is not None:
            raise SpecError("give either 'price' or 'tiers'", "tiers")
        if self.billing_day != 1 and self.per != "month":
            raise SpecError("has a meaning only with 'per: month'", "billing_day")
        return self

    def build(self, context: Context) -> DemandCharge:
        unit = f"{context.currency}/kW"
        with at("price" if self.price else "tiers"):
            if self.price:
                tiers = Tiers((0.0,), (self.price.to(unit),))
            else:
                tiers = build_tiers(self.tiers or [], lambda above: above.to("kW"), unit)
        with at("when"):
            windows = None if self.when is None else context.windows(self.when)
        with at("season"):
            season = _months(self.season)
        with at("ratchet", "months"):
            spec = self.ratchet
            ratchet = Ratchet(spec.share, spec.periods, _months(spec.months), spec.peak) if spec else None
        billing = Billing(self.per, self.billing_day, context.zone)
        return DemandCharge(
            self.name or "demand",
            tiers,
            billing,
            self.averaged_over,
            windows,
            season,
            ratchet,
            self.peak_so_far,
        )
