import math
from collections import defaultdict
from typing import Annotated

from pydantic import Field

from ehms.assets.crew.spec import people_needed
from ehms.assets.parts.changeovers.physics import Changeovers
from ehms.assets.parts.changeovers.spec import ChangeoverSpec, changeovers_by_pair
from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.curves.spec import CurvedSpec, CurveSpec, Power
from ehms.assets.parts.ramp.spec import RampSpec
from ehms.assets.parts.switching.spec import MachineSpec
from ehms.assets.process.physics import Linear, Process
from ehms.assets.stepped.physics import OperatingState, SteppedProcess
from ehms.assets.store.physics import Store
from ehms.errors import InputError, suggest
from ehms.plugin.bias import POWER, StatedValue
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import KeyPath, Name, Spec, SpecError, at
from ehms.spec.fields import Amount, Between, Count, Range, Seconds, Terms
from ehms.units import Quantity, converts, factor, involves_money


class StateSpec(Spec):
    """One way to run. What it does not say, it takes from its process."""

    rate: Amount | None = None
    takes: dict[Name, Amount] | None = None
    makes: dict[Name, Amount] | None = None
    power: Terms | None = None
    crew: dict[Name, Count] | None = None
    min_stay: Seconds | None = None


class ProcessSpec(MachineSpec, RampSpec, CurvedSpec):
    """A machine that turns inputs into outputs at a rate within a range."""

    rate: Between = Range(1, 1, "")
    """Its rate while on, such as '1 .. 2 t/h'. Setpoints and telemetry are in this unit."""
    takes: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, what it takes: per unit of its rate ('1.25', '10 kl/t') or while on ('2 kl/h')."""
    makes: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, what it yields, written like `takes`."""
    power: Power | None = None
    """Its power while on: fixed ('22 kW'), by rate ('48 kWh/t'), their sum, or a curve."""
    crew: dict[Name, Count] = Field(default_factory=dict)
    """Per crew, the people that it needs while on."""
    states: Annotated[dict[Name, StateSpec], Field(min_length=1)] | None = None
    """Instead of a range of rates: the operating states that it can be in."""
    min_stay: Seconds = 0.0
    """Once it works in a state, it stays in it at least this long."""
    changeovers: list[ChangeoverSpec] = Field(default_factory=list)
    """The time, power and cost of each change of state. The first entry that fits a pair holds for it."""


def _linear(term: Quantity, rate_unit: str, unit: str) -> tuple[float, float] | None:
    """A term in `unit` as (fixed while on, per unit of rate), if it can be either."""
    if converts(term.unit, unit):
        return term.to(unit), 0.0
    by_rate = f"({term.unit}) ({rate_unit})"
    return (0.0, term.value * factor(by_rate, unit)) if converts(by_rate, unit) else None


def _flows(shares: dict[str, Quantity], rate_unit: str, context: Context) -> dict[str, tuple[float, float]]:
    flows = {}
    for name, share in shares.items():
        with at(name):
            store = context.find(name, Store)
            if (flow := _linear(share, rate_unit, f"({store.unit})/h")) is None:
                per_rate = f"{store.unit} per unit of output (such as '{share.value:g} {store.unit}/"
                example = f"{per_rate}{rate_unit.split('/')[0]}') or in " if "/" in rate_unit else ""
                raise InputError(
                    f"'{share}' does not fit a store in {store.unit} and a rate in {rate_unit or 'no unit'}; "
                    f"give it in {example}{store.unit}/h"
                )
            flows[name] = flow
    return flows


def _state(name: str, written: StateSpec, spec: ProcessSpec, context: Context) -> OperatingState:
    changes = {
        key: getattr(written, key) for key in written.model_fields_set if getattr(written, key) is not None
    }
    if written.rate:
        changes["rate"] = Range(written.rate.value, written.rate.value, written.rate.unit)
    spec = spec.model_copy(update=changes)
    takes, makes, power = _work(spec, context)
    if isinstance(power, PowerCurves) or spec.rate.low < spec.rate.high:
        raise InputError("a state has one rate and one power, and no range or curve")

    def at_its_rate(flows: dict[str, Linear]) -> dict[str, float]:
        return {key: fixed + slope * spec.rate.high for key, (fixed, slope) in flows.items()}

    return OperatingState(name, power[0] + power[1] * spec.rate.high, at_its_rate(takes), at_its_rate(makes))


def build(name: str, spec: ProcessSpec, context: Context) -> Process | SteppedProcess:
    process = _stepped(name, spec, spec.states, context) if spec.states else _continuous(name, spec, context)
    process.stated = _stated(spec)
    return process


def _stepped(name: str, spec: ProcessSpec, written: dict[str, StateSpec], context: Context) -> SteppedProcess:
    switching, states, names = spec.switching(name, context), [], tuple(written)
    for key, state in written.items():
        with at("states", key):
            states.append(_state(key, state, spec, context))
    if spec.ramp:
        raise SpecError("has no meaning with 'states'; use 'min_stay' or 'changeovers'", "ramp")
    if spec.initial and spec.initial.rate:
        raise SpecError("has no meaning with 'states'; give the 'state' instead", "initial", "rate")
    if spec.initial and (setup := spec.initial.state) and setup not in names:
        raise SpecError(f"there is no state '{setup}'{suggest(setup, names)}", "initial", "state")
    stays = tuple(spec.min_stay if state.min_stay is None else state.min_stay for state in written.values())
    if max(stays) > (spec.max_run or math.inf):
        raise SpecError("is less than the 'min_stay' of a state", "max_run")
    by_pair = changeovers_by_pair(spec.changeovers, names, context, spec.standby_power)
    changeovers = Changeovers(name, names, stays, by_pair) if by_pair or any(stays) else None
    return SteppedProcess(name, switching, states, spec.standby_power, changeovers)


def _stated(spec: ProcessSpec) -> dict[str, list[StatedValue]]:
    stated = defaultdict(list)
    entries: dict[KeyPath, ProcessSpec | StateSpec] = {(): spec}
    entries |= {("states", name): state for name, state in (spec.states or {}).items()}
    for path, entry in entries.items():
        if entry.power is not None:
            terms = () if isinstance(entry.power, CurveSpec) else tuple(entry.power)
            stated[POWER].append(StatedValue((*path, "power"), terms))
        for key, flows in (("takes", entry.takes), ("makes", entry.makes)):
            for store, amount in (flows or {}).items():
                stated[store].append(StatedValue((*path, key, store), (amount,)))
    return dict(stated)


def _continuous(name: str, spec: ProcessSpec, context: Context) -> Process:
    for key in ("min_stay", "changeovers"):
        if getattr(spec, key):
            raise SpecError("has a meaning only with 'states'", key)
    work, ramp = _work(spec, context), spec.ramp_of(name, spec.rate, context)
    return Process(
        name, spec.switching_at(spec.rate, name, context), spec.rate, *work, spec.standby_power, ramp
    )


def _work(
    spec: ProcessSpec, context: Context
) -> tuple[dict[str, Linear], dict[str, Linear], Linear | PowerCurves]:
    """What it takes, makes and draws while it runs."""
    rate = spec.rate
    if spec.power is None:
        raise InputError("the key 'power' is missing")
    if rate.high == 0:
        raise SpecError("must reach above zero", "rate")
    if "rate" in spec.model_fields_set and not rate.unit:
        raise SpecError("needs a unit, such as t/h", "rate")
    if involves_money(rate.unit) or any(converts(rate.unit, amount) for amount in ("t", "m3", "pcs", "kWh")):
        raise SpecError(f"{rate.unit} is not a rate; give it per unit of time, such as t/h", "rate")
    for store in spec.takes.keys() & spec.makes.keys():
        raise SpecError(f"'{store}' is under 'takes' as well; give the net amount once", "makes", store)
    with at("takes"):
        takes = _flows(spec.takes, rate.unit, context)
    with at("makes"):
        makes = _flows(spec.makes, rate.unit, context)
    takes.update({crew: (people, 0.0) for crew, people in people_needed(spec.crew, context).items()})
    fixed_kw = kw_per_rate = 0.0
    for term in () if isinstance(spec.power, CurveSpec) else spec.power:
        if (power := _linear(term, rate.unit, "kW")) is None:
            per_rate = f" or in kWh/{rate.unit.split('/')[0]}" if "/" in rate.unit else ""
            raise SpecError(f"'{term}' is not a power; give it in kW{per_rate}", "power")
        fixed_kw, kw_per_rate = fixed_kw + power[0], kw_per_rate + power[1]
    linear = (fixed_kw, kw_per_rate)
    curves = spec.curves(spec.power if isinstance(spec.power, CurveSpec) else linear, "rate", rate, context)
    return takes, makes, curves or linear


KIND = Kind(ProcessSpec, build, order=60)
