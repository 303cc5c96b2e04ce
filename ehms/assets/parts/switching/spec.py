import math

from ehms.assets.parts.switching.physics import Switching
from ehms.plugin.context import Context
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import Amount, PositiveSeconds, Seconds, Texts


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
