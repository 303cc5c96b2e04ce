from typing import Annotated, Any

from pydantic import Field, model_validator

from ehms.assets.parts.phases.physics import OFF, Level, Phase, Phases
from ehms.errors import InputError, suggest
from ehms.plugin.capabilities import Resource
from ehms.plugin.context import Context
from ehms.series.clock import HOUR
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Amount, Kilowatts, Seconds, one_or_more
from ehms.units import Quantity, converts


def _per_hour(amount: Quantity, rate_unit: str, unit: str, seconds: float | None) -> float:
    """A rate as it is, or an amount spread over a phase. One without an end has `seconds` of None."""
    if seconds == 0:
        raise InputError("has no effect without a 'time'")
    if converts(amount.unit, rate_unit):
        return amount.to(rate_unit)
    if seconds and converts(amount.unit, unit):
        return amount.to(unit) * HOUR / seconds
    whole = f", or in {unit} for the whole time" if seconds else ""
    raise InputError(f"'{amount}' does not fit; give it in {rate_unit.replace(f'({unit})', unit)}{whole}")


def _flows(
    written: dict[str, Quantity], key: str, seconds: float | None, context: Context
) -> dict[str, float]:
    flows = {}
    for name, amount in written.items():
        with at(key, name):
            unit = context.find(name, Resource).unit
            flows[name] = _per_hour(amount, f"({unit})/h", unit, seconds)
    return flows


class PhaseSpec(Spec):
    time: Seconds = 0.0
    power: Amount | None = None
    """Meanwhile, such as '300 kW', or as energy for the whole time. Default: the standby power."""
    cost: Amount | None = None
    """Each time, such as '50 EUR'."""
    takes: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, a rate ('2 t/h') or an amount for the whole time ('500 kg')."""
    makes: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, what it yields meanwhile, such as scrap. Written like `takes`."""

    @model_validator(mode="before")
    @classmethod
    def _needs_keys(cls, written: Any) -> Any:
        if isinstance(written, str):
            raise InputError(f"write it with keys, such as {{time: {written}, power: 100 kW}}")
        return written

    def phase(self, context: Context, standby_kw: float) -> Phase:
        if self.time >= context.horizon:
            raise SpecError("must be shorter than control.horizon, or no plan would see its end", "time")
        with at("power"):
            kw = _per_hour(self.power, "kW", "kWh", self.time) if self.power else standby_kw
        with at("cost"):
            cost = self.cost.to(context.currency) if self.cost else 0.0
        takes, makes = (_flows(getattr(self, key), key, self.time, context) for key in ("takes", "makes"))
        return Phase(self.time, kw, cost, takes, makes)


class StartupSpec(PhaseSpec):
    after: Seconds = 0.0
    """The length of the rest from which this start-up applies."""


class _TransitionsSpec(Spec):
    startup: Annotated[list[StartupSpec], Field(min_length=1), one_or_more(StartupSpec)] | None = None
    """What it does from the start command until it runs. A list gives longer starts after longer rests."""
    shutdown: PhaseSpec | None = None
    """What it does from the stop command until it is at rest. It cannot start meanwhile."""

    def level(self, name: str, held: Phase, context: Context, start_delay: float) -> Level:
        with at("shutdown"):
            shutdown = (self.shutdown or PhaseSpec()).phase(context, held.kw)
        startups: list[tuple[float, Phase]] = []
        for index, written in enumerate(self.startup or ()):
            with at("startup", index):
                if not startups and written.after:
                    raise SpecError("leave this out of the first start-up, which follows any rest", "after")
                if startups and written.after <= startups[-1][0]:
                    raise SpecError("must be longer than that of the start-up before it", "after")
                startups.append((written.after, written.phase(context, held.kw)))
        return Level(name, held, shutdown, tuple(startups) or ((0.0, Phase(start_delay, held.kw)),))


class LevelSpec(_TransitionsSpec):
    """A way to rest, such as keeping hot."""

    power: Kilowatts = 0.0
    takes: dict[Name, Amount] = Field(default_factory=dict)
    """Per store, what it takes meanwhile, such as '50 kW' of gas."""


class PhasesSpec(_TransitionsSpec):
    """The keys of a machine that takes time and power to start and to stop."""

    standby: Annotated[dict[Name, LevelSpec], Field(min_length=1)] | None = None
    """Standby levels by name, from the shallowest to the deepest. The plan chooses among them."""

    def phases(self, context: Context, off_kw: float | None, start_delay: float = 0.0) -> Phases | None:
        """`off_kw` is the power while off, if the machine's own keys give one."""
        own = [key for key in ("startup", "shutdown") if getattr(self, key)]
        if not (own or self.standby):
            return None
        if self.startup and start_delay:
            raise SpecError("give either this or 'startup'", "start_delay")
        levels = []
        for name, written in (self.standby or {}).items():
            with at("standby", name):
                held = Phase(kw=written.power, takes=_flows(written.takes, "takes", None, context))
                levels.append(written.level(name, held, context, start_delay))
        if own or off_kw is not None:
            if OFF in (self.standby or {}):
                key = next(iter(own), "standby_power")
                raise SpecError(f"describes the level '{OFF}', which is under 'standby' as well", key)
            levels.append(self.level(OFF, Phase(kw=off_kw or 0.0), context, start_delay))
        return Phases(tuple(levels))


def level_number(phases: Phases | None, name: Any) -> int:
    """The number of the standby level that a key names."""
    names = [level.name for level in phases.levels] if phases else [OFF]
    if name not in names:
        raise SpecError(f"there is no standby level '{name}'{suggest(name, names)}", "standby")
    return names.index(name) + 1
