"""How a machine has been seen to differ from the site file."""

from dataclasses import dataclass

from pydantic import Field

from ehms.plugin.state import State
from ehms.spec.base import KeyPath
from ehms.units import Quantity

# Plans allow for a bias up to this share. Beyond it, a wrong signal is as likely as a wrong site file.
MOST_BIAS = 0.3
# Where a machine's flows are named by their stores, this stands for its power. No store can be called so.
POWER = ""


class Bias(State):
    """Factors on what the site file states for a setpoint. Only the service's estimator changes them."""

    rate: float = 1.0
    """On the rate that the machine reports."""
    flows: dict[str, float] = Field(default_factory=dict)
    """Per store, on what it makes or takes. None is above 1, so the ratings still bound every flow."""
    power: float = 1.0
    """On its power while it runs."""

    def flow(self, store: str) -> float:
        return self.flows.get(store, 1.0)


@dataclass(frozen=True)
class StatedValue:
    """A value in the site file that a bias shows to be wrong."""

    path: KeyPath
    """Its keys within the machine's entry."""
    terms: tuple[Quantity, ...]
    """A curve has none."""
    is_inverse: bool = False
    """Whether it falls as the power rises, as an efficiency does."""

    def correction(self, factor: float) -> str:
        if not self.terms:
            return f"multiply the curve by {factor:g}"
        scale = 1 / factor if self.is_inverse else factor
        terms = (Quantity(float(f"{term.value * scale:.4g}"), term.unit) for term in self.terms)
        return f"write {' + '.join(map(str, terms))}"
