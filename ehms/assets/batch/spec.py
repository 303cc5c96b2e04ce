from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ehms.assets.batch.physics import BatchPool, BatchUnit
from ehms.assets.batch.readiness import Readiness
from ehms.assets.batch.recipe import Output, Recipe, Share
from ehms.assets.parts.phases.spec import PhasesSpec
from ehms.assets.parts.switching.spec import FinalSpec, InitialSpec, SwitchingSpec
from ehms.assets.store.physics import Store
from ehms.errors import InputError
from ehms.plugin.asset import Asset
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.steps import Steps
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Amount, Between, Kilowatts, PositiveSeconds, Range, Terms, Texts, one_or_more
from ehms.units import Quantity, converts, factor


class OutputSpec(Spec):
    amount: Amount
    after: PositiveSeconds | None = None
    """When it is ready. Default: at the batch's end."""


def _as_output(written: Any) -> Any:
    return written if isinstance(written, dict) else {"amount": written}


Made = Annotated[OutputSpec, BeforeValidator(_as_output, json_schema_input_type=str | float | OutputSpec)]


class RecipeSpec(Spec):
    size: Between | None = None
    """Of one batch, such as '10 .. 100 t'. Each batch's size is planned."""
    duration: PositiveSeconds | None = None
    takes: dict[Name, Amount] | None = None
    """Per store, what it takes at its start: per unit of size ('0.4', '10 kl/t') or per batch ('2 t')."""
    makes: dict[Name, Made] | None = None
    """Per store, what it yields, written like `takes`, or as {amount: 0.9, after: 1 h}."""
    power: Annotated[list[Terms], Field(min_length=1), one_or_more(str)] | None = None
    """While it works, such as '5 kW + 3 kW/t'; a list is a profile over equal parts of the duration."""
    cost: Terms | None = None
    """Per batch ('40 EUR'), per unit of size ('2 EUR/t'), or their sum."""


class BatchSpec(RecipeSpec, PhasesSpec, ElectricalSpec):
    """A unit that works in batches, or a pool of identical units. Recipes take missing keys from here."""

    recipes: Annotated[dict[Name, RecipeSpec], Field(min_length=1)] | None = None
    units: (
        Annotated[int, Field(strict=True, ge=1, le=200)] | Annotated[list[Name], Field(min_length=1)] | None
    ) = None
    """How many identical units there are, or their names."""
    pausable: bool = False
    """Whether a batch may be paused between steps."""
    standby_power: Kilowatts = 0.0
    """Its power while it is ready, and does no work."""
    initial: InitialSpec | None = None
    """With `startup`, `shutdown` or `standby`: its state when a plan begins. `running` is ready for work."""
    final: FinalSpec | None = None
    """Likewise at a plan's end."""
    window: Texts | None = None
    """When it may work. Default: always."""

    @model_validator(mode="after")
    def _distinct_units(self) -> Self:
        if isinstance(self.units, list) and len(set(self.units)) < len(self.units):
            raise SpecError("a name is listed twice", "units")
        return self


def _share(terms: tuple[Quantity, ...], size_unit: str, unit: str) -> Share:
    fixed = per_size = 0.0
    for term in terms:
        if converts(by_size := f"({term.unit}) ({size_unit})", unit) and size_unit:
            per_size += term.value * factor(by_size, unit)
        elif converts(term.unit, unit):
            fixed += term.to(unit)
        else:
            raise InputError(
                f"'{term}' does not fit; give it in {unit}" + f" or in {unit}/{size_unit}" * bool(size_unit)
            )
    return Share(fixed, per_size)


def _power(parts: list[tuple[Quantity, ...]], size_unit: str, hours: float) -> tuple[Share, ...]:
    def as_power(term: Quantity) -> Quantity:
        is_energy = converts(term.unit, "kWh") or converts(f"({term.unit}) ({size_unit})", "kWh")
        return Quantity(term.value * len(parts) / hours, f"({term.unit})/h") if is_energy else term

    return tuple(_share(tuple(map(as_power, terms)), size_unit, "kW") for terms in parts)


def _recipe(
    name: str, written: RecipeSpec, shared: BatchSpec, size_unit: str | None, context: Context
) -> Recipe:
    spec = shared.model_copy(update={key: getattr(written, key) for key in written.model_fields_set})
    if spec.duration is None or spec.power is None:
        raise InputError(f"the key '{'duration' if spec.duration is None else 'power'}' is missing")
    with at("size"):
        size = spec.size or Range(1, 1, "")
        if spec.size and not (size.unit and size.high):
            raise InputError("needs a unit and must reach above zero, such as '10 .. 100 t'")
        if size_unit is not None:  # one unit for all recipes, since they share the setpoint
            size = Range(
                size.low * factor(size.unit, size_unit), size.high * factor(size.unit, size_unit), size_unit
            )
    takes, makes = {}, []
    for store, amount in (spec.takes or {}).items():
        with at("takes", store):
            takes[store] = _share((amount,), size.unit, context.find(store, Store).unit)
    for store, output in (spec.makes or {}).items():
        with at("makes", store):
            if (output.after or 0) > spec.duration:
                raise SpecError("is later than the batch's end", "after")
            share = _share((output.amount,), size.unit, context.find(store, Store).unit)
            makes.append(Output(store, share, output.after or spec.duration))
    with at("power"):
        power = _power(spec.power, size.unit, spec.duration / 3600)
    with at("cost"):
        cost = _share(spec.cost or (), size.unit, context.currency)
    return Recipe(name, size, spec.duration, takes, tuple(makes), power, cost)


def _readiness(name: str, spec: BatchSpec, context: Context) -> Readiness | None:
    if (phases := spec.phases(context, None)) is None:
        for key in ("initial", "final"):
            if getattr(spec, key):
                raise SpecError("has a meaning only with 'startup', 'shutdown' or 'standby'", key)
        return None
    with at("initial"):
        initial = spec.initial.initial(phases) if spec.initial else None
    with at("final"):
        final = spec.final.final(name, phases) if spec.final else None
    rules = SwitchingSpec().switching(name, context, phases.longest_startup)
    return Readiness(replace(rules, phases=phases, initial=initial, final=final), phases)


def build(name: str, spec: BatchSpec, context: Context) -> list[Asset]:
    recipes: list[Recipe] = []
    for key, written in (spec.recipes or {name: spec}).items():
        with at(*(("recipes", key) if spec.recipes else ())):
            recipes.append(_recipe(key, written, spec, recipes[0].size.unit if recipes else None, context))
    with at("window"):
        windows = None if spec.window is None else context.windows(spec.window)
    names = (
        [f"{name}_{n + 1}" for n in range(spec.units)]
        if isinstance(spec.units, int)
        else spec.units or [name]
    )
    steps = Steps(context.step, context.zone)
    units = [
        BatchUnit(
            unit,
            tuple(recipes),
            spec.pausable,
            spec.standby_power,
            windows,
            steps,
            _readiness(unit, spec, context),
        )
        for unit in names
    ]
    return [*units, BatchPool(name, units)]


KIND = Kind(BatchSpec, build, order=70)
