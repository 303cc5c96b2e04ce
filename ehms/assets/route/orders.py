"""Orders and products as the site file or a message gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Annotated

from pydantic import Field

from ehms.assets.route.calendar import YEAR
from ehms.assets.route.plant import Order, RouteStage
from ehms.errors import InputError, suggest
from ehms.plugin.capabilities import Notice
from ehms.series.clock import HOUR, parse_time
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import EITHER, LONG, SHORT, Amount, Terms, Text, positive
from ehms.units import Quantity, converts, factor

OrderNumber = Annotated[int, Field(ge=1, lt=2**31)]
ByStoreOrStage = dict[Name, Annotated[Annotated[Terms, SHORT] | Annotated[dict[Name, Terms], LONG], EITHER]]


class JobsSpec(Spec):
    durations: dict[Name, Terms] = Field(default_factory=dict)
    """Per stage or unit, such as '80 min', '10 min + 2 h/t' or '500 kg/h'. If a stage is given by units only,
    its other units cannot take the order."""
    power: dict[Name, Terms] = Field(default_factory=dict)
    """Per stage or unit, in place of the unit's own, such as '60 kW' or '5 kW + 300 kWh/t'."""


class ProductSpec(JobsSpec):
    """What the orders of one product have in common."""

    takes: ByStoreOrStage = Field(default_factory=dict)
    """Per store, what the first stage takes. For another stage or a unit, nest the stores under its name."""
    makes: ByStoreOrStage = Field(default_factory=dict)
    """Per store, what the last stage yields, written like `takes`."""


class OrderSpec(JobsSpec):
    product: Name | None = None
    """One of the route's `products`. What the order does not say, it takes from there."""
    size: Amount | None = None
    """How much it is for, such as '2 t' or '5000 pcs'."""
    group: Name | None = None
    """On an unbroken stage, a group's orders are worked in the order in which they were given."""
    release: Text | None = None
    """Its earliest start."""
    due: Text | None = None
    """When it must be finished. Default: one horizon after it is first seen, or after its release."""


class OrdersNotice(Notice):
    orders: dict[OrderNumber, OrderSpec] = Field(default_factory=dict, max_length=1000)
    cancel: list[OrderNumber] = Field(default_factory=list)


def per_size(term: Quantity, size_unit: str, unit: str) -> float | None:
    """A term in `unit` for each unit of size, if it is one."""
    by_size = f"({term.unit}) ({size_unit})"
    return term.value * factor(by_size, unit) if size_unit and converts(by_size, unit) else None


def hint_on_sizes(size_unit: str, unit: str) -> str:
    if size_unit:
        return f", or per unit of size in {unit}/{size_unit}"
    return ". To give it per unit of size, the route needs a 'max_size'"


def check_product(name: str, products: Mapping[str, object]) -> None:
    if name not in products:
        raise InputError(f"there is no product '{name}' under 'products'{suggest(name, list(products))}")


@dataclass(frozen=True)
class Catalogue:
    """What a route can make. It turns an order as it is written into one that can be planned."""

    stages: Sequence[RouteStage]
    products: Mapping[str, ProductSpec]
    size_unit: str
    max_size: float
    is_max_size_written: bool
    zone: tzinfo

    def check(self, spec: JobsSpec) -> None:
        """Refuse a name or a unit of measure that cannot be meant."""
        names = [name for stage in self.stages for name in (stage.name, *(u.name for u in stage.units))]
        for key, entries in (("durations", spec.durations), ("power", spec.power)):
            for name, terms in entries.items():
                with at(key, name):
                    if name not in names:
                        raise InputError(f"there is no stage or unit '{name}'{suggest(name, names)}")
                    if key == "durations":
                        positive(self._seconds(terms, 1.0))
                    else:
                        self._kw(terms, 1.0, HOUR)

    def order(self, number: int, spec: OrderSpec) -> Order:
        self.check(spec)
        with at("product"):
            if spec.product:
                check_product(spec.product, self.products)
        with at("size"):
            size = None if spec.size is None else self._size(spec.size)
        product = self.products[spec.product] if spec.product else ProductSpec()
        durations, power = self._durations(spec, product, size), {}
        for stage in self.stages:
            for unit in (unit for unit in stage.units if unit.name in durations):
                if unit.changeovers and not spec.product:
                    raise InputError(f"the key 'product' is missing, as '{unit.name}' has changeovers")
                materials = unit.materials[spec.product]
                if any(share.per_size for share in (*materials.takes.values(), *materials.makes.values())):
                    self._check_rating(_needed(size))
                given = (s.power.get(name) for s in (spec, product) for name in (unit.name, stage.name))
                if terms := next(filter(None, given), None):
                    power[unit.name] = self._kw(terms, size, durations[unit.name])
        if size and self.is_max_size_written:
            self._check_rating(size)
        if spec.group and not self.stages[-1].unbroken:
            raise SpecError("has a meaning only with an 'unbroken' last stage", "group")
        with at("release"):
            release = parse_time(spec.release, self.zone) if spec.release else 0.0
        with at("due"):
            due = parse_time(spec.due, self.zone) if spec.due else None
            if due is not None and due <= release:
                raise InputError("must be later than 'release'")
        return Order(
            number=number, durations=durations, group=spec.group, due=due, ready=release,
            product=spec.product, size=size, size_unit=self.size_unit if size else "", power=power,
        )  # fmt: skip

    def _size(self, size: Quantity) -> float:
        if not self.size_unit:
            raise InputError("the route takes no sizes; give it a 'max_size' in the site file")
        return positive(size.to(self.size_unit))

    def _check_rating(self, size: float) -> None:
        """The stores' bounds in the model come from the largest size."""
        if size > self.max_size * (1 + 1e-9):
            whose = (
                "" if self.is_max_size_written else ", which by default is that of its largest listed order"
            )
            most = f"{self.max_size:g} {self.size_unit}"
            raise SpecError(f"is more than the route's 'max_size' of {most}{whose}", "size")

    def _durations(self, spec: OrderSpec, product: ProductSpec, size: float | None) -> dict[str, float]:
        durations = {}
        for stage in self.stages:
            names = {stage.name, *(unit.name for unit in stage.units)}
            given = spec.durations if names & spec.durations.keys() else product.durations
            if not names & given.keys():
                raise SpecError(f"lacks the stage '{stage.name}'", "durations")
            for unit in stage.units:
                if (name := unit.name if unit.name in given else stage.name) in given:
                    durations[unit.name] = self._seconds(given[name], size)
                    if durations[unit.name] > YEAR:
                        raise SpecError("must not be longer than a year", "durations", name)
        return durations

    def _seconds(self, terms: Sequence[Quantity], size: float | None) -> float:
        seconds, unit = 0.0, self.size_unit
        for term in terms:
            if (each := per_size(term, unit, "s")) is not None:
                seconds += each * _needed(size)
            elif unit and converts(term.unit, f"({unit})/s"):
                seconds += _needed(size) / positive(term.to(f"({unit})/s"))
            elif "/" in term.unit:
                raise InputError(f"'{term}' is no duration; give it in min{hint_on_sizes(unit, 'min')}")
            else:
                seconds += term.to("s")
        return seconds

    def _kw(self, terms: Sequence[Quantity], size: float | None, seconds: float) -> float:
        kw = 0.0
        for term in terms:
            unit, hours = ("kW", 1.0) if self._measures(term, "kW") else ("kWh", seconds / HOUR)
            if not self._measures(term, unit):
                raise InputError(f"'{term}' is no power; give it in kW{hint_on_sizes(self.size_unit, 'kWh')}")
            each = per_size(term, self.size_unit, unit)
            kw += (term.to(unit) if each is None else each * _needed(size)) / hours
        return kw

    def _measures(self, term: Quantity, unit: str) -> bool:
        return converts(term.unit, unit) or per_size(term, self.size_unit, unit) is not None


def _needed(size: float | None) -> float:
    if size is None:
        raise InputError("the key 'size' is missing, as a duration, a power or an amount is per unit of size")
    return size
