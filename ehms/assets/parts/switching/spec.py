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

    def switching(self, name: str, context: Context) -> Switching:
        shortest = max(math.ceil(self.min_run / context.step - 1e-9), 1) * context.step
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
        return Switching(name, *times, start_cost, windows, context.zone, bool(self.schedule))
