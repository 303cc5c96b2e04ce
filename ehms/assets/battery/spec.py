from typing import Annotated

from pydantic import AfterValidator

from ehms.assets.battery.cells import Cells
from ehms.assets.battery.physics import Battery, Tank
from ehms.assets.carrier.spec import per_kwh
from ehms.assets.parts.decay import leak_rate
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import Name, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Amount, Kilowatts, Loss, Share, measured_in, positive, written_as
from ehms.units import Quantity, converts

Efficiency = Annotated[Share, AfterValidator(positive)]


class CellsSpec(ElectricalSpec):
    """The keys of everything that is charged. A level is an energy or a share of the capacity."""

    capacity: Annotated[float, measured_in("kWh"), AfterValidator(positive), written_as("400 kWh")]
    power: Annotated[Kilowatts, AfterValidator(positive)]
    """The most that it charges with, before its losses."""
    discharge_power: Kilowatts | None = None
    """The most that it delivers, after its losses. Default: `power`."""
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    min: Amount | None = None
    """The reserve level to stay above."""
    max: Amount | None = None
    """The level to stay below."""
    wear_cost: Amount | None = None
    """For the energy that it delivers, such as '30 EUR/MWh'."""

    def kwh(self, level: Quantity) -> float:
        if not level.unit and level.value >= 1:
            raise InputError(f"'{level}' needs a unit, such as '{level} %' or '{level} kWh'")
        kwh = level.to("") * self.capacity if converts(level.unit, "") else level.to("kWh")
        if kwh > self.capacity * (1 + 1e-12):
            raise InputError(f"{level} is more than the capacity")
        return min(kwh, self.capacity)

    def level(self, key: str, otherwise: float) -> float:
        with at(key):
            return otherwise if getattr(self, key) is None else self.kwh(getattr(self, key))

    def cells(self, context: Context, discharges: bool = True) -> Cells:
        lowest, highest = self.level("min", 0.0), self.level("max", self.capacity)
        if lowest > highest:
            raise SpecError(f"{self.min} is more than 'max' ({self.max})", "min")
        with at("wear_cost"):
            wear = self.wear_cost.to(f"{context.currency}/kWh") if self.wear_cost else 0.0
        discharge_kw = self.power if self.discharge_power is None else self.discharge_power
        return Cells(
            self.capacity, self.power, discharge_kw * discharges,
            self.charge_efficiency, self.discharge_efficiency, lowest, highest, wear,
        )  # fmt: skip


class BatterySpec(CellsSpec):
    """A store for electricity."""

    initial: Amount | None = None
    """Its level while none has been measured. Default: `min`."""
    final: Amount | None = None
    """The least level at the end of each plan. Default: `initial`."""
    loss: Loss = 0.0
    """The share of its content that it loses, such as '1 %/h'."""

    def levels(self, cells: Cells) -> tuple[float, float]:
        initial = self.level("initial", cells.lowest)
        final = self.level("final", min(initial, cells.highest))
        if final > cells.highest:
            raise SpecError(f"{self.final} is more than 'max' ({self.max})", "final")
        return initial, final


class TankSpec(BatterySpec):
    """A store for heat or cold."""

    carrier: Name
    """What it is filled from and drawn into."""
    charge_pump: Share = 0.0
    """The electric power of its pump, as a share of the flow in."""
    discharge_pump: Share = 0.0
    """The same, of the flow out."""


def build(name: str, spec: BatterySpec, context: Context) -> Battery:
    cells = spec.cells(context)
    battery = Battery(name, cells, *spec.levels(cells), leak_rate(spec.loss))
    battery.ends_freely = spec.final is None
    return battery


def build_tank(name: str, spec: TankSpec, context: Context) -> Tank:
    cells = spec.cells(context)
    with at("carrier"):
        carrier = spec.carrier, per_kwh(spec.carrier, context)
    pumps = spec.charge_pump, spec.discharge_pump
    tank = Tank(name, cells, *spec.levels(cells), leak_rate(spec.loss), carrier, pumps)
    tank.ends_freely = spec.final is None
    return tank


TANK_KIND = Kind(TankSpec, build_tank, order=100, ratings=("power",))
KIND = Kind(BatterySpec, build, order=110, ratings=("power",))
