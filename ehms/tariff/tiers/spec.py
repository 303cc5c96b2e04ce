from collections.abc import Callable

from ehms.errors import InputError
from ehms.spec.base import Spec, at
from ehms.spec.fields import Amount
from ehms.tariff.tiers.physics import Tiers
from ehms.units import Quantity


class TierSpec(Spec):
    above: Amount | None = None
    """Where this tier begins. The first may begin at zero, and so go without."""
    price: Amount
    """For what lies within this tier."""


def build_tiers(specs: list[TierSpec], amount: Callable[[Quantity], float], price_unit: str) -> Tiers:
    thresholds, prices = [0.0], [0.0]
    for index, spec in enumerate(specs):
        with at(index, "above"):
            threshold = amount(spec.above) if spec.above else 0.0
            if index and threshold <= thresholds[-1]:
                raise InputError("each tier needs an 'above' that is higher than the one before")
        if not threshold:
            thresholds, prices = [], []
        thresholds.append(threshold)
        with at(index, "price"):
            prices.append(spec.price.to(price_unit))
    return Tiers(tuple(thresholds), tuple(prices))
