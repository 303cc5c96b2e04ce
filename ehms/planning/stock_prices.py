"""What each stock costs to replace, going by the ratings of the machines that make it.

Say a mill draws 4,200 kW for 95 t/h, and electricity costs 0.15 EUR/kWh on the mean. A tonne then costs
6.63 EUR, plus what the mill takes for it.
"""

from collections.abc import Set

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Electrical, HoldsStock, Resource
from ehms.series.clock import HOUR
from ehms.site.site import Site


def replacement_costs(site: Site, run: SimulationResult) -> dict[str, float]:
    """Per asset with a stock, for a unit of its level. `run` is any simulation of the plan's horizon."""
    chain = _Chain(site, run)
    resources = {
        name: max(chain.cost(name), chain.worth(name) if resource.is_storable else 0.0)
        for name, resource in site.having(Resource).items()
    }
    return {
        name: asset.replacement_cost(chain.per_kwh, resources)
        for name, asset in site.having(HoldsStock).items()
    }


def disposal_costs(site: Site, run: SimulationResult) -> dict[str, float]:
    """Per store that must be emptied, what it costs to pass a unit on until it has left the plant."""
    stores = {name for name, asset in site.having(HoldsStock).items() if asset.must_be_emptied}
    chain = _Chain(site, run) if stores else None
    return {name: chain.disposal(name, stores) for name in stores} if chain else {}


class _Chain:
    def __init__(self, site: Site, run: SimulationResult) -> None:
        self.snapshot = run.snapshot
        # Negative prices do not last, so they count by their size. A peak counts as if the load were even.
        self.per_kwh = float(np.average(np.abs(run.bill.price), weights=run.grid.hours)) + sum(
            max(charge.tiers.prices) * HOUR / charge.billing.nominal_seconds for charge in site.demand_charges
        )
        self.prices = {name: asset.unit_price(run.snapshot) for name, asset in site.having(Resource).items()}
        self.machines = [a for a in site.assets.values() if a.most_made and not isinstance(a, HoldsStock)]
        self.takers = [a for a in site.assets.values() if a.most_taken and not isinstance(a, HoldsStock)]
        self._costs: dict[str, float] = {}
        self._worths: dict[str, float] = {}

    def cost(self, name: str) -> float:
        """Of a unit from its dearest source, since the cheaper ones are likely to be busy."""
        if name not in self._costs:
            self._costs[name] = price = max(self.prices.get(name, 0.0), 0.0)  # this ends a recycling loop
            made = (
                self._hourly(m) / m.most_made[name] for m in self.machines if m.most_made.get(name, 0) > 0
            )
            self._costs[name] = max([price, *made])
        return self._costs[name]

    def disposal(self, name: str, stores: Set[str]) -> float:
        """Of a unit by the dearest way. `stores` are those that it may still have to pass through."""

        def hourly(machine: Asset) -> float:
            onward = (stores - {name}) & machine.most_made.keys()
            later = sum(machine.most_made[made] * self.disposal(made, stores - {name}) for made in onward)
            return self._hourly(machine, without=name) + later

        takers = [machine for machine in self.takers if machine.most_taken.get(name, 0) > 0]
        return max((hourly(machine) / machine.most_taken[name] for machine in takers), default=0.0)

    def _hourly(self, machine: Asset, without: str = "") -> float:
        materials = sum(
            amount * self.cost(name) for name, amount in machine.most_taken.items() if name != without
        )
        if isinstance(machine, Electrical):
            return materials + machine.cost_of_most_made(self.snapshot, self.per_kwh)
        return materials

    def worth(self, name: str) -> float:
        """What a unit earns once it is made into products. A plan must not sell off its stocks for that."""
        if name not in self._worths:
            self._worths[name] = price = max(self.prices.get(name, 0.0), 0.0)
            earned = (
                sum(amount * self.worth(made) for made, amount in m.most_made.items()) / m.most_taken[name]
                for m in self.machines
                if m.most_taken.get(name, 0) > 0
            )
            self._worths[name] = max([price, *earned])
        return self._worths[name]
