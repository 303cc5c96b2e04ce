import math
import re
from dataclasses import replace
from typing import Annotated, Any, Literal, cast

from pydantic import AfterValidator, Field, PlainValidator

from ehms.assets.carrier.spec import per_kwh
from ehms.assets.flexible.physics import FlexibleLoad, KeyFigures, PowerState
from ehms.assets.flexible.uses import Uses
from ehms.assets.market.physics import Market
from ehms.assets.parts.switching.physics import Switching
from ehms.assets.parts.switching.spec import SwitchingSpec
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.calendar import Period
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import (
    Amount,
    Count,
    PositiveSeconds,
    Seconds,
    SignedRange,
    Texts,
    measured_in,
    not_negative,
    one_or_more,
    positive,
    written_as,
)

Gradient = Annotated[float, measured_in("kW/s"), AfterValidator(positive), written_as("50 kW/min")]


def _uses(written: Any) -> tuple[int, int | None, Period | float | None]:
    match = re.fullmatch(
        r"(?:at least (\d+)|(?:(\d+)\s*\.\.\s*)?(\d+))(?:\s+per\s+(.+))?", str(written).strip()
    )
    if not match:
        raise InputError(
            f"write '{written}' like '3', '1 .. 3 per day', 'at least 1 per week' or '5 per 48 h'"
        )
    least, most, per = int(match[1] or match[2] or 0), int(match[3]) if match[3] else None, match[4]
    if most is not None and least > most:
        raise InputError(f"the range '{written}' must go from low to high")
    if per in (None, "day", "week", "month"):
        return least, most, cast(Period | None, per)
    if least:
        raise InputError("a least number of uses needs 'per day', 'per week' or 'per month'")
    return least, most, float(positive(not_negative(per).to("s")))


class PowerStateSpec(Spec):
    power: SignedRange
    """One power, or a range."""
    min_run: Seconds = 0.0
    """It holds this state at least this long."""
    max_run: PositiveSeconds | None = None


class GradientsSpec(Spec):
    """How fast its power can change."""

    start: Gradient | None = None
    within: Gradient | None = None
    end: Gradient | None = None


class FlexibleLoadSpec(SwitchingSpec, ElectricalSpec):
    """A departure from normal operation that can be called on, one use at a time."""

    power: SignedRange | None = None
    """In use, such as '-2 .. -0.5 MW'. Positive is more consumption."""
    states: Annotated[list[PowerStateSpec], Field(min_length=1, max_length=50)] | None = None
    """Instead of `power`: its power states."""
    order: Literal["any", "listed"] = "any"
    """With 'listed', each use passes through all states in turn."""
    uses: Annotated[Any, PlainValidator(_uses), written_as("3", "1 .. 3 per day")] = (0, None, None)
    """How often it may be used, or must be. Default: no limit."""
    modulations: Count | None = None
    """The most changes of power within one use. Default: no limit."""
    gradients: GradientsSpec = GradientsSpec()
    start_window: Texts | None = None
    """When a use may start."""
    end_window: Texts | None = None
    """When a use may end."""
    notice: Seconds = 0.0
    """How long before its start a use must be in the plan."""
    variable_cost: Amount | None = None
    """For the energy that is shifted either way, such as '20 EUR/MWh'."""
    fixed_cost: Amount | None = None
    """Paid once, with the first use."""
    feeds: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, the share of its power that goes there."""
    markets: Annotated[list[Name], one_or_more(str)] = Field(default_factory=list)
    """Each use is traded on one of these. Default: at the energy price."""


def _states(name: str, spec: FlexibleLoadSpec, context: Context) -> tuple[Switching, list[PowerState]]:
    switching = spec.switching(name, context)
    if (spec.power is None) == (spec.states is None):
        raise InputError("give either 'power' or 'states'")
    if spec.power:
        with at("power"):
            return switching, [PowerState(*spec.power.to("kW"), switching)]
    states = []
    for index, written in enumerate(spec.states or ()):
        with at("states", index):
            rules = SwitchingSpec.model_construct(min_run=written.min_run, max_run=written.max_run)
            holding = rules.switching(name, context)
            with at("power"):
                states.append(PowerState(*written.power.to("kW"), holding))
    if len(states) == 1:
        longest = min(filter(None, (switching.max_run, holding.max_run)), default=None)
        switching = replace(switching, min_run=max(switching.min_run, holding.min_run), max_run=longest)
    return switching, states


def build(name: str, spec: FlexibleLoadSpec, context: Context) -> FlexibleLoad:
    switching, states = _states(name, spec, context)
    windows, feeds, markets = {}, {}, []
    for key in ("start_window", "end_window"):
        with at(key):
            windows[key] = getattr(spec, key) and context.windows(getattr(spec, key))
    for store, share in spec.feeds.items():
        with at("feeds", store):
            feeds[store] = share.to("") * per_kwh(store, context)
    for index, market in enumerate(spec.markets):
        with at("markets", index):
            markets.append(context.find(market, Market))
    with at("variable_cost"):
        variable_cost = spec.variable_cost.to(f"{context.currency}/kWh") if spec.variable_cost else 0.0
    with at("fixed_cost"):
        fixed_cost = spec.fixed_cost.to(context.currency) if spec.fixed_cost else 0.0
    gradients = spec.gradients
    start, within, end = (
        (g or math.inf) * context.step for g in (gradients.start, gradients.within, gradients.end)
    )
    nearest = [max(state.low, -state.high, 0) for state in states]
    for key, change, position in (("start", start, 0), ("end", end, -1)):
        if change < (nearest[position] if spec.order == "listed" else min(nearest)):
            raise SpecError(
                "is too slow for its least power within one step; plan in longer steps", "gradients", key
            )
    least, most, per = spec.uses
    figures = KeyFigures(
        states=states,
        in_order=spec.order == "listed",
        uses=Uses(least, most, per, context.zone),
        modulations=spec.modulations,
        largest_change=(start, within, end),
        start_windows=windows["start_window"],
        end_windows=windows["end_window"],
        notice=spec.notice,
        variable_cost=variable_cost,
        fixed_cost=fixed_cost,
        feeds=feeds,
        markets=markets,
    )
    return FlexibleLoad(name, switching, figures)


KIND = Kind(FlexibleLoadSpec, build, order=140)
