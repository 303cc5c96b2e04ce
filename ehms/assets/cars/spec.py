from typing import Annotated

from pydantic import Field

from ehms.assets.battery.spec import CellsSpec
from ehms.assets.cars.charger import Charger
from ehms.assets.cars.physics import Fleet
from ehms.assets.cars.visits import Habits
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.clock import HOUR
from ehms.spec.base import Name, SpecError, at
from ehms.spec.fields import Amount, Between, Count, PositiveSeconds, Texts, one_or_more, positive

_MOST_CARS = 2000


class CarsSpec(CellsSpec):
    """Identical cars, each with a charger of its own. Capacity and power are those of one."""

    power: Between  # type: ignore[assignment]
    """The most that it charges with, before its losses, or a range such as '4.14 .. 11 kW'.

    With a range it draws nothing or at least the lower figure, and the guard can turn it down.
    """
    discharge_power: Between | None = None  # type: ignore[assignment]
    """The most that it delivers, after its losses, or a range. Default: `power`, with its least power."""
    count: Annotated[Count, Field(ge=1, le=_MOST_CARS)] | None = None
    """How many there are; they are named 1, 2, 3."""
    names: Annotated[list[Name], Field(min_length=1, max_length=_MOST_CARS)] | None = None
    """Instead of `count`."""
    present: Texts | None = None
    """The shifts or windows in which they are expected. Without it, a car is known once it is plugged in."""
    stay: PositiveSeconds = 8 * HOUR
    """How long a car stays that arrives at any other time. Default: 8 h."""
    arrives_with: Annotated[list[Amount], Field(min_length=1), one_or_more(Amount)] | None = None
    """The charge that a car is expected to bring. A list is dealt out in turn. Default: `min`."""
    leaves_with: Amount
    """The charge that is due at departure, such as '90 %'."""
    feeds_back: bool = False
    """Whether they may discharge into the site."""
    switches: Count | None = None
    """The most changes between charging and discharging in one stay. Default: no limit."""


def build(name: str, spec: CarsSpec, context: Context) -> Fleet:
    if (spec.count is None) == (spec.names is None):
        raise InputError("give either 'count' or 'names'")
    for index, car in enumerate(spec.names or ()):
        if car in (spec.names or [])[:index]:
            raise SpecError(f"'{car}' is listed twice", "names", index)
    names = spec.names or [str(number + 1) for number in range(spec.count or 0)]
    for key in ("discharge_power", "switches"):
        if getattr(spec, key) is not None and not spec.feeds_back:
            raise SpecError("has no meaning without 'feeds_back: true'", key)
    charger, ratings = _charger(spec)
    cells = spec.model_copy(update=ratings).cells(context, discharges=spec.feeds_back)
    brought = []
    for index, level in enumerate(spec.arrives_with or ()):
        with at("arrives_with", index):
            brought.append(spec.kwh(level))
    if (due := spec.level("leaves_with", 0)) > cells.highest:
        raise SpecError(f"{spec.leaves_with} is more than 'max' ({spec.max})", "leaves_with")
    with at("present"):
        windows = context.windows(spec.present or [])
    brought = brought or [cells.lowest]
    habits = Habits(
        windows, context.zone, spec.stay, [brought[n % len(brought)] for n in range(len(names))], due
    )
    return Fleet(name, names, cells, habits, spec.switches, charger)


def _charger(spec: CarsSpec) -> tuple[Charger, dict[str, float]]:
    """The charger, and the most kW of each key. A single figure is the most power."""
    with at("power"):
        low, most = spec.power.to("kW")
        positive(most)
    least = low * (low < most)
    with at("discharge_power"):
        low_out, most_out = (spec.discharge_power or spec.power).to("kW")
    least_out = low_out if low_out < most_out else min(least, most_out)
    charger = Charger(least, least_out * spec.feeds_back, turns_down=low < most)
    return charger, {"power": most, "discharge_power": most_out}


KIND = Kind(CarsSpec, build, order=130, ratings=("power",))
