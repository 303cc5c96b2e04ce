import math
from dataclasses import replace

from pydantic import Field

from ehms.assets.parts.daily.spec import DailySpec
from ehms.assets.parts.phases.physics import Phases
from ehms.assets.parts.phases.spec import PhasesSpec, level_number
from ehms.assets.parts.switching.ends import Final, Initial
from ehms.assets.parts.switching.physics import Switching
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Amount, Kilowatts, PositiveSeconds, Range, Seconds, Texts


class SwitchingSpec(Spec):
    """The keys of everything that is switched on and off."""

    min_run: Seconds = 0.0
    """Once started, it runs at least this long."""
    max_run: PositiveSeconds | None = None
    """It runs at most this long without a stop."""
    min_rest: Seconds = 0.0
    """Once stopped, it stays off at least this long."""
    start_cost: Amount | None = None
    """What each start costs, such as '5 EUR'."""
    window: Texts | None = None
    """When it may run, such as 'mon-fri 06:00 .. 22:00'. Default: always."""
    schedule: Texts | None = None
    """Instead of `window`: it runs at these times, and at no others."""

    def switching(self, name: str, context: Context, start_delay: float = 0.0) -> Switching:
        steps = max(math.ceil((start_delay + self.min_run) / context.step - 1e-9), 1)
        shortest = steps * context.step - start_delay
        if self.max_run is not None and self.max_run < shortest:
            raise SpecError(
                f"is less than the shortest run, which in whole steps is {shortest / 60:g} min", "max_run"
            )
        with at("start_cost"):
            start_cost = self.start_cost.to(context.currency) if self.start_cost else 0.0
        if self.schedule and self.window:
            raise SpecError("give either this or 'window'", "schedule")
        with at("schedule" if self.schedule else "window"):
            texts = self.schedule or self.window
            windows = None if texts is None else context.windows(texts)
        times = self.min_run, self.max_run, self.min_rest
        return Switching(name, *times, start_cost, windows, context.zone, bool(self.schedule), start_delay)


class DelayedSwitchingSpec(SwitchingSpec):
    """The same for a machine that may take time to start."""

    start_delay: Seconds = 0.0
    """The time from the command until it runs. Until then it makes nothing, and draws its standby power."""

    def switching(self, name: str, context: Context, start_delay: float = 0.0) -> Switching:
        if self.start_delay >= context.horizon:
            raise SpecError("must be shorter than control.horizon, or no plan would start it", "start_delay")
        return super().switching(name, context, self.start_delay)


class FinalSpec(Spec):
    running: bool | None = None
    standby: Name | None = None
    """The standby level that it is at, with its shut-down over."""

    def level(self, phases: Phases | None) -> int:
        """The number of its standby level, or 0 if none is named."""
        if self.standby and self.running:
            raise SpecError("a machine that runs is at no standby level", "standby")
        return level_number(phases, self.standby) if self.standby else 0

    def final(self, name: str, phases: Phases | None) -> Final:
        if self.running is None and not self.standby:
            raise InputError("give 'running' or 'standby'")
        return Final(name, bool(self.running), self.level(phases))


class InitialSpec(FinalSpec):
    seconds: Seconds | None = Field(None, alias="for")
    """How long it has been running, or resting. Default: longer than any rule asks."""

    def initial(self, phases: Phases | None) -> Initial:
        self.level(phases)
        return Initial(bool(self.running), self.seconds, self.standby or "")


class MachineInitialSpec(InitialSpec):
    rate: Amount | None = None
    """The rate that it runs at, from which its ramp counts."""
    state: Name | None = None
    """The operating state that it is in, or is set up for while it rests."""

    def initial(self, phases: Phases | None) -> Initial:
        has_rate = self.rate is not None and self.rate.value > 0
        if has_rate and (self.running is False or self.standby):
            raise SpecError("a machine that rests has no rate", "rate")
        initial = super().initial(phases)
        return replace(initial, running=initial.running or has_rate, setup=self.state or "")


class MachineSpec(DelayedSwitchingSpec, PhasesSpec, DailySpec):
    """All the keys that say how a machine starts, stops and rests."""

    standby_power: Kilowatts = 0.0
    """Its electric power while off."""
    stop_cost: Amount | None = None
    """What each stop costs, such as '5 EUR'."""
    initial: MachineInitialSpec | None = None
    """Its state when a plan begins, while nothing is measured. Default: off for a long time."""
    final: FinalSpec | None = None
    """Its state at a plan's end. Default: any."""

    def switching(self, name: str, context: Context, start_delay: float = 0.0) -> Switching:
        off_kw = self.standby_power if "standby_power" in self.model_fields_set else None
        phases = self.phases(context, off_kw, self.start_delay)
        delayed = self.model_copy(update={"start_delay": phases.longest_startup}) if phases else self
        rules = DelayedSwitchingSpec.switching(delayed, name, context)
        with at("stop_cost"):
            stop_cost = self.stop_cost.to(context.currency) if self.stop_cost else 0.0
        with at("initial"):
            initial = self.initial.initial(phases) if self.initial else None
        with at("final"):
            final = self.final.final(name, phases) if self.final else None
        if self.min_run > (self.max_run_per_day or math.inf):
            raise SpecError("is less than 'min_run'", "max_run_per_day")
        daily = self.daily_limits(name, rules.windows, context)
        return replace(
            rules,
            stop_cost=stop_cost,
            phases=phases,
            daily=daily,
            initial=initial,
            final=final,
            step=context.step,
        )

    def switching_at(self, rate: Range, name: str, context: Context) -> Switching:
        """The same for a machine with this range of rates, and no operating states."""
        rules = self.switching(name, context)
        if self.initial and self.initial.state:
            raise SpecError("has a meaning only with 'states'", "initial", "state")
        if not (rules.initial and rules.initial.running and self.initial and self.initial.rate):
            return rules
        with at("initial", "rate"):
            if (
                not rate.low * (1 - 1e-9)
                <= (value := self.initial.rate.to(rate.unit))
                <= rate.high * (1 + 1e-9)
            ):
                raise InputError(f"is outside its rates, which are {rate.low:g} .. {rate.high:g} {rate.unit}")
        return replace(rules, initial=replace(rules.initial, rate=value))
