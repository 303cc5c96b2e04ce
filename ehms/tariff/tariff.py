"""A site's charges and limits, by their roles."""

from dataclasses import dataclass, field

from ehms.tariff.charge import Charge
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.energy.physics import EnergyCharge
from ehms.tariff.export.physics import Export
from ehms.tariff.limits.physics import PowerLimits


@dataclass(frozen=True, eq=False)
class Tariff:
    export: Export
    energy: EnergyCharge
    limits: PowerLimits
    further: list[Charge] = field(default_factory=list)
    """All other charges, in the order of the bill."""
    demand: list[DemandCharge] = field(default_factory=list)
    """Those of them that are on a billing period's peak."""

    @property
    def charges(self) -> list[Charge]:
        return [self.export, self.energy, *self.further]
