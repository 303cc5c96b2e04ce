"""The register of asset kinds: each one's section of the site file, in the order in which they are built."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ehms.assets.background import spec as background
from ehms.assets.batch import spec as batch
from ehms.assets.battery import spec as battery
from ehms.assets.carrier import spec as carrier
from ehms.assets.cars import spec as cars
from ehms.assets.converter import spec as converter
from ehms.assets.crew import spec as crew
from ehms.assets.dependency import spec as dependency
from ehms.assets.flexible import spec as flexible
from ehms.assets.generator import spec as generator
from ehms.assets.market import spec as market
from ehms.assets.process import spec as process
from ehms.assets.route import spec as route
from ehms.assets.store import spec as store
from ehms.assets.zone import spec as zone
from ehms.plugin.asset import Asset
from ehms.plugin.context import Context


@dataclass(frozen=True)
class Kind:
    section: str
    spec: Any
    """The type of one entry."""
    build: Callable[[Any, Any, Context], Asset | Sequence[Asset]]
    """From an entry's name (its position, in a list) and its spec to its physics."""
    named: bool = True


KINDS = (
    Kind("stores", store.StoreSpec, store.build),
    Kind("carriers", carrier.CarrierSpec, carrier.build),
    Kind("crews", crew.CrewSpec, crew.build),
    Kind("markets", market.MarketSpec, market.build),
    Kind("zones", zone.ZoneSpec, zone.build),
    Kind("processes", process.ProcessSpec, process.build),
    Kind("batches", batch.BatchSpec, batch.build),
    Kind("routes", route.RouteSpec, route.build),
    Kind("converters", converter.ConverterSpec, converter.build),
    Kind("tanks", battery.TankSpec, battery.build_tank),
    Kind("batteries", battery.BatterySpec, battery.build),
    Kind("generators", generator.GeneratorSpec, generator.build),
    Kind("cars", cars.CarsSpec, cars.build),
    Kind("flexible_loads", flexible.FlexibleLoadSpec, flexible.build),
    Kind("background", background.Entry, background.build),
    Kind("dependencies", dependency.DependencySpec, dependency.build, named=False),
)
