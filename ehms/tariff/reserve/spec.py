from typing import Self

from pydantic import Field, model_validator

from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.timed import Timed, bind
from ehms.series.clock import DAY, HOUR
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Kilowatts, PositiveSeconds, Seconds, Share
from ehms.tariff.reserve.physics import Reserve


class ReserveSpec(Spec):
    """Sell the headroom to turn down."""

    price: Timed | None = None
    """For each kW offered and hour, such as '4 USD/MW/h'."""
    share_of_energy_price: Share | None = None
    """Instead of `price`: this share of the energy price, and never less than nothing."""
    block: PositiveSeconds = HOUR
    """The offer is constant over each trading block of this length. Default: 1 h."""
    commit: Seconds = HOUR
    """An offer becomes binding this long before its block begins. Default: 1 h."""
    limit: Kilowatts | None = None
    """The most to offer."""
    assets: list[Name] | None = Field(None, alias="from")
    """Which assets provide it, in the order in which a call turns them down. Default: all that can."""

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if (self.price is None) == (self.share_of_energy_price is None):
            raise InputError("give either 'price' or 'share_of_energy_price'")
        return self

    def build(self, context: Context) -> Reserve:
        if DAY % self.block or self.block % context.step:
            raise SpecError(f"must divide a day, and be whole steps of {context.step / 60:g} min", "block")
        with at("price"):
            price = None if self.price is None else bind(self.price, f"{context.currency}/kWh", context)
        commit = -(-self.commit // context.step) * context.step
        return Reserve(
            price, self.share_of_energy_price or 0, self.block, commit, self.limit, self.assets, context.zone
        )
