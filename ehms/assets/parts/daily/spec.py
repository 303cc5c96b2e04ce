import math

from ehms.assets.parts.daily.physics import DailyLimits
from ehms.plugin.context import Context
from ehms.series.calendar import Window
from ehms.series.clock import DAY, HOUR
from ehms.series.steps import Steps
from ehms.spec.base import Spec, SpecError
from ehms.spec.fields import Count, PositiveSeconds


class DailySpec(Spec):
    """The keys that limit a machine's hours and starts from midnight to midnight."""

    min_run_per_day: PositiveSeconds | None = None
    """It runs at least this long on each day on which its window opens."""
    max_run_per_day: PositiveSeconds | None = None
    min_starts_per_day: Count | None = None
    max_starts_per_day: Count | None = None

    def daily_limits(
        self, name: str, windows: tuple[Window, ...] | None, context: Context
    ) -> DailyLimits | None:
        if all(getattr(self, key) is None for key in DailySpec.model_fields):
            return None
        bounds = {}
        for what, unit in (("run", HOUR), ("starts", 1)):
            least, most = (getattr(self, f"{side}_{what}_per_day") for side in ("min", "max"))
            bounds[what] = ((least or 0) / unit, math.inf if most is None else most / unit)
            if bounds[what][0] > bounds[what][1]:
                raise SpecError(f"is more than 'max_{what}_per_day'", f"min_{what}_per_day")
        if (self.min_run_per_day or 0) > DAY:
            raise SpecError("is longer than a day", "min_run_per_day")
        if (self.max_run_per_day or DAY) < context.step:
            raise SpecError(f"is less than one step, which is {context.step / 60:g} min", "max_run_per_day")
        return DailyLimits(name, bounds["run"], bounds["starts"], windows, Steps(context.step, context.zone))
