from ehms.plugin.context import Context
from ehms.series.calendar import Window
from ehms.spec.base import Spec, at
from ehms.spec.fields import Kilowatts, Texts


class LimitSpec(Spec):
    limit: Kilowatts
    """The most power to draw."""
    when: Texts
    """One or more windows, such as 'mon-fri 17:00 .. 19:00'."""


def scheduled_limits(specs: list[LimitSpec], context: Context) -> list[tuple[Window, float]]:
    limits = []
    for index, spec in enumerate(specs):
        with at(index, "when"):
            limits += [(window, spec.limit) for window in context.windows(spec.when)]
    return limits
