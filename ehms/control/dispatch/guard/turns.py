"""Keeps a fleet's cars from being switched to and fro while the guard and fresh plans take turns."""

from ehms.control.dispatch.guard.load import LAG
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.planning.plan import Plan, Values
from ehms.plugin.capabilities import TakesTurns
from ehms.series.clock import Instant

# Seconds for which a cut waits for a fresh plan before it ends. The planner may have failed.
_AWAITED = 30.0


class Turns:
    def __init__(self, shedder: Shedder) -> None:
        self.shedder, self._fleets = shedder, shedder.site.having(TakesTurns)
        self._cut_in_step: dict[str, Instant] = {}
        """For each fleet, the end of the last step in which it was cut."""
        self._asked: dict[str, tuple[Instant, Plan]] = {}
        """For each cut that could end, when it asked for a fresh plan, and the plan in force then."""
        self._until: Instant | None = None

    def kept(self, values: Values, sent: Values, until: Instant, exempt: set[str]) -> Values:
        """From a cut to the end of its step, no car is paused just so that a like one can start."""
        is_new_step, self._until = until != self._until, until
        self._asked = {name: asked for name, asked in self._asked.items() if name in self.shedder.cuts}
        self._cut_in_step |= dict.fromkeys(self._fleets.keys() & self.shedder.cuts, until)
        changes = Values()
        for name, end in self._cut_in_step.items():
            if end == until and not is_new_step and name not in exempt and name in sent:
                kept = self._fleets[name].without_swaps(
                    self.shedder.estimator.snapshot(), values[name], sent[name]
                )
                if kept != values[name]:
                    changes[name] = kept
        return changes

    def asks_for_plan(self, name: str, now: Instant, plan: Plan) -> bool:
        """A fleet goes back to a fresh plan. The one in force may start cars that the next would pause."""
        if name not in self._fleets or 0 <= now - plan.grid.start < LAG:
            return False
        if (asked := self._asked.get(name)) and (asked[1] is plan or 0 <= now - asked[0] < 2 * _AWAITED):
            return False
        self._asked[name] = now, plan
        return True

    def awaits_plan(self, name: str, now: Instant, plan: Plan) -> bool:
        return (
            name in self._asked
            and self._asked[name][1] is plan
            and 0 <= now - self._asked[name][0] < _AWAITED
        )
