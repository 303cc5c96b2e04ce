from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ehms.assets.carrier.physics import Carrier
from ehms.assets.crew.spec import people_needed
from ehms.assets.parts.changeovers.spec import ChangeoverSpec
from ehms.assets.route.calendar import Calendar
from ehms.assets.route.orders import (
    Catalogue,
    OrderNumber,
    OrderSpec,
    ProductSpec,
    check_product,
    hint_on_sizes,
    per_size,
)
from ehms.assets.route.physics import Route
from ehms.assets.route.plant import ChangeoverRule, RouteStage, Unit
from ehms.assets.route.work import Materials, Share, Work
from ehms.assets.store.physics import Store
from ehms.errors import InputError, suggest
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.steps import Steps
from ehms.spec.base import KeyPath, Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Amount, Count, Kilowatts, Seconds, Terms, Texts, positive
from ehms.units import Quantity, converts


class UnitChangeoverSpec(ChangeoverSpec):
    """What it takes to set a unit up for another product."""

    crew: dict[Name, Count] | None = None
    """Per crew, the people that it needs. Default: those of the unit."""


class UnitSpec(Spec):
    """What a unit does not say, it takes from its stage."""

    power: Kilowatts | None = None
    """While it works, unless the order or its product gives a power."""
    standby_power: Kilowatts = 0.0
    """While it does not work."""
    turn_down: Kilowatts | None = None
    """By how much its power can be cut for a reserve call. Its work then slows in proportion."""
    setup: Seconds | None = None
    """How long it is held after each order, or after each group."""
    window: Texts | None = None
    """When it may work and change over. Default: the route's window."""
    pausable: bool = False
    """Whether an order pauses while the window is closed. If not, it must fit in one window."""
    takes: dict[Name, Terms] = Field(default_factory=dict)
    """Per store or carrier: an amount per order ('2 t') or per unit of size ('1.02'), or a rate ('30 kW')."""
    makes: dict[Name, Terms] = Field(default_factory=dict)
    """What it yields, written like `takes`."""
    continuous: bool = False
    """Whether amounts flow evenly while it works. If not, they are taken at the start and made at the end."""
    crew: dict[Name, Count] = Field(default_factory=dict)
    """Per crew, the people that it needs while it works."""
    changeovers: list[UnitChangeoverSpec] = Field(default_factory=list)
    """Between orders of different products. The first entry that matches holds."""
    initial_product: Name | None = None
    """What it is set up for when ehms first sees it. Default: not known."""


def _named(written: Any) -> Any:
    if isinstance(written, list) and all(isinstance(name, str | int) for name in written):
        if len(set(written)) < len(written):
            raise InputError("a name is listed twice")
        return {name: {} for name in written}
    return written


class StageSpec(UnitSpec):
    units: Annotated[
        dict[Name, UnitSpec],
        Field(min_length=1),
        BeforeValidator(_named, json_schema_input_type=list[str] | dict[str, UnitSpec]),
    ]
    transfer: Seconds = 0.0
    """The time to the next stage."""
    longest_wait: Seconds | None = None
    """The longest time from the end of this stage to the start of the next, the transfer included."""
    unbroken: bool = False
    """On the last stage: the orders of a group follow each other on one unit, without a break."""

    @model_validator(mode="after")
    def _can_wait_for_its_transfer(self) -> Self:
        if self.longest_wait is not None and self.longest_wait < self.transfer:
            raise SpecError("is less than the 'transfer'", "longest_wait")
        return self


class RouteSpec(ElectricalSpec):
    """Stages that every order passes through in turn."""

    stages: Annotated[dict[Name, StageSpec], Field(min_length=1)]
    window: Texts | None = None
    """When its units may work, unless a stage or a unit has a window of its own. Default: always."""
    products: Annotated[
        dict[Name, ProductSpec],
        BeforeValidator(_named, json_schema_input_type=list[str] | dict[str, ProductSpec]),
    ] = Field(default_factory=dict)
    """What orders can name. Setpoints number them from 1, in this order."""
    max_size: Amount | None = None
    """The size of the largest order that may arrive. Default: that of the largest under `orders`."""
    orders: dict[OrderNumber, OrderSpec] = Field(default_factory=dict)
    """By number. Each is made once. Others arrive as messages."""


@dataclass(frozen=True)
class _Builder:
    route: RouteSpec
    size_unit: str
    context: Context

    def stage(self, position: int, name: str) -> RouteStage:
        spec, is_last = self.route.stages[name], position == len(self.route.stages) - 1
        with at("stages", name):
            if spec.unbroken and not is_last:
                raise SpecError("is possible on the last stage only", "unbroken")
            for key in ("transfer", "longest_wait") if is_last else ():
                if key in spec.model_fields_set:
                    raise SpecError("has no meaning on the last stage", key)
        units = tuple(self._unit(unit, name, position) for unit in spec.units)
        return RouteStage(name, units, spec.transfer, spec.longest_wait, spec.unbroken)

    def _unit(self, name: str, stage: str, position: int) -> Unit:
        shared = self.route.stages[stage]
        written = shared.units[name]
        spec = shared.model_copy(update={key: getattr(written, key) for key in written.model_fields_set})

        def place(key: str) -> KeyPath:
            return "stages", stage, *(("units", name) if key in written.model_fields_set else ()), key

        if spec.power is None:
            raise SpecError("the key 'power' is missing", "stages", stage)
        if spec.turn_down and (spec.turn_down > spec.power or spec.unbroken):
            raise SpecError("must not be more than the power, nor on an unbroken stage", *place("turn_down"))
        for key in ("changeovers", "pausable"):
            if spec.unbroken and getattr(spec, key):
                raise SpecError("is not possible on an unbroken stage, which has no breaks", *place(key))
        with at(*(place("window") if spec.window else ("window",))):
            texts = spec.window or self.route.window
            windows = self.context.windows(texts) if texts else None
        with at(*place("initial_product")):
            if spec.initial_product and not spec.changeovers:
                raise InputError("has a meaning only with 'changeovers'")
            if spec.initial_product:
                check_product(spec.initial_product, self.route.products)
        with at(*place("crew")[:-1]):
            crew = tuple(people_needed(spec.crew, self.context).items())
        rules: list[ChangeoverRule] = []
        for index, changeover in enumerate(spec.changeovers):
            with at(*place("changeovers"), index):
                rules.append(self._changeover(changeover, spec, rules))
        is_continuous, shares = spec.continuous or spec.unbroken, []
        for key in ("takes", "makes"):
            with at(*place(key)):
                shares.append(self._shares(getattr(spec, key), is_continuous))
        materials: dict[str | None, Materials] = {None: Materials(*shares)}
        for product in self.route.products:
            takes, makes = (
                self._of_product(product, key, stage, name, is_continuous) for key in ("takes", "makes")
            )
            materials[product] = Materials(shares[0] | takes, shares[1] | makes)
        calendar = Calendar(windows, Steps(self.context.step, self.context.zone))
        return Unit(
            name, position, spec.power, spec.turn_down or 0.0, spec.setup or 0.0, spec.standby_power,
            calendar, spec.pausable, crew, materials, tuple(rules), spec.initial_product,
        )  # fmt: skip

    def _of_product(
        self, product: str, key: str, stage: str, unit: str, continuous: bool
    ) -> dict[str, Share]:
        """What a product takes or makes on a unit. An entry for the unit outranks one for its stage."""
        written, stages = getattr(self.route.products[product], key), self.route.stages
        names = [*stages, *(name for other in stages.values() for name in other.units)]
        with at("products", product, key):
            plain = {store: terms for store, terms in written.items() if not isinstance(terms, dict)}
            for name in written.keys() - plain.keys() - set(names):
                raise SpecError(f"there is no stage or unit '{name}'{suggest(name, names)}", name)
            is_default = stage == list(stages)[0 if key == "takes" else -1]
            shares = self._shares(plain if is_default else {}, continuous)
            for name in (name for name in (stage, unit) if name in written.keys() - plain.keys()):
                with at(name):
                    shares |= self._shares(written[name], continuous)
        return shares

    def _shares(self, written: Mapping[str, tuple[Quantity, ...]], is_continuous: bool) -> dict[str, Share]:
        shares = {}
        for name, terms in written.items():
            with at(name):
                store = self.context.find(name, Store)
                fixed = by_size = hourly = 0.0
                for term in terms:
                    if (each := per_size(term, self.size_unit, store.unit)) is not None:
                        by_size += each
                    elif converts(term.unit, store.unit):
                        fixed += term.to(store.unit)
                    elif converts(term.unit, f"({store.unit})/h"):
                        hourly += term.to(f"({store.unit})/h")
                    else:
                        hint = hint_on_sizes(self.size_unit, store.unit)
                        raise InputError(
                            f"'{term}' does not fit; give it in {store.unit} or {store.unit}/h{hint}"
                        )
                shares[name] = Share(fixed, by_size, hourly, is_continuous or isinstance(store, Carrier))
        return shares

    def _changeover(
        self, spec: UnitChangeoverSpec, unit: UnitSpec, earlier: list[ChangeoverRule]
    ) -> ChangeoverRule:
        if not (products := self.route.products):
            raise InputError("needs the route's 'products', which it is between")
        for key, names in (("from", spec.origins), ("to", spec.to)):
            with at(key):
                for name in names or ():
                    check_product(name, products)
        # An entry without 'from' is also for a unit whose set-up is not known.
        origins: Sequence[str | None] = spec.origins or (None, *products)
        pairs = [(a, b) for a in origins for b in spec.to or products if a != b]
        if not pairs:
            raise InputError("goes from a product to itself; for a time after every order, give a 'setup'")
        if all(any(rule.matches(*pair) for rule in earlier) for pair in pairs):
            raise InputError("is never used, since the entries before it cover its pairs; move it up")
        if spec.crew and not spec.time:
            raise SpecError("has no effect without a 'time'", "crew")
        phase = spec.phase(self.context, unit.standby_power)
        crew = people_needed(unit.crew if spec.crew is None else spec.crew, self.context)
        work = Work(
            phase.time,
            phase.kw,
            taken=tuple(phase.takes.items()),
            made=tuple(phase.makes.items()),
            crew=tuple(crew.items()),
            cost=phase.cost,
        )
        before, after = (frozenset(names) if names else None for names in (spec.origins, spec.to))
        return ChangeoverRule(before, after, work if phase.time or phase.cost else Work())


def _largest_size(spec: RouteSpec) -> tuple[float, str]:
    """All sizes of a route are held in the unit of `max_size`, or else in that of the first order."""
    listed = {("orders", str(n), "size"): order.size for n, order in spec.orders.items() if order.size}
    largest, unit = 0.0, ""
    for path, size in ({("max_size",): spec.max_size} if spec.max_size else listed).items():
        with at(*path):
            if not (unit := unit or size.unit):
                raise InputError("needs a unit, such as t or pcs")
            largest = max(largest, positive(size.to(unit)))
    return largest, unit


def build(name: str, spec: RouteSpec, context: Context) -> Route:
    max_size, size_unit = _largest_size(spec)
    stages: list[RouteStage] = []
    for position, (key, stage) in enumerate(spec.stages.items()):
        taken = {unit.name for earlier in stages for unit in earlier.units} | (spec.stages.keys() - {key})
        for unit in taken & stage.units.keys():
            raise SpecError("this name is already taken by a stage or unit", "stages", key, "units", unit)
        stages.append(_Builder(spec, size_unit, context).stage(position, key))
    catalogue = Catalogue(stages, spec.products, size_unit, max_size, bool(spec.max_size), context.zone)
    for key, product in spec.products.items():
        with at("products", key):
            catalogue.check(product)
    orders = []
    for number, order in spec.orders.items():
        with at("orders", str(number)):
            orders.append(catalogue.order(number, order))
    return Route(name, catalogue, orders, Steps(context.step, context.zone), context.horizon)


KIND = Kind(RouteSpec, build, order=80)
