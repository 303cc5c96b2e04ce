from collections.abc import Mapping
from typing import cast

import numpy as np

from ehms.assets.meter.physics import METER, Meter
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Stage
from ehms.plugin.capabilities import Electrical
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.tariff.charge import Charge
from ehms.tariff.energy.physics import ENERGY


class Export(Charge):
    stage = Stage.TRADE

    def __init__(self, price: Source | None, at_energy_price: bool, limit_kw: float) -> None:
        super().__init__("export")
        self.at_energy_price, self.limit_kw = at_energy_price, limit_kw
        self.generates = False
        if price is not None:
            self.inputs["price"] = price

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.assets = {name: asset for name, asset in assets.items() if isinstance(asset, Electrical)}
        self.meter = cast(Meter, assets[METER])
        self.generates = any(asset.generates for asset in self.assets.values())

    @property
    def over_limit(self) -> SoftConstraint:
        return SoftConstraint(
            METER, "export above its limit", Rank.CONNECTION, "kW", max(min(self.limit_kw, 1e6), 100.0)
        )

    def price(self, snapshot: Snapshot) -> Array:
        if self.at_energy_price or self.inputs:
            return snapshot.series[ENERGY if self.at_energy_price else self.name]["price"]
        return np.zeros(len(snapshot.grid))

    def simulate(self, result: SimulationResult) -> None:
        result.meter.bought_kw = np.maximum(result.meter.grid_kw, 0)
        sold_kw = np.maximum(-result.meter.grid_kw, 0)
        if self.at_energy_price or self.inputs:
            result.bill.costs[self.line] -= float((self.price(result.snapshot) * result.grid.hours) @ sold_kw)
        if self.generates:
            result.bill.export_price = self.price(result.snapshot)
            if np.isfinite(self.limit_kw):
                result.checks.shortfall(self.over_limit, sold_kw - self.limit_kw)
