"""The frozen inputs of one plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ehms.control.triggers import Reason, Urgency
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.plugin.messages import Key
from ehms.series.clock import Instant
from ehms.site.site import Site

Planner: TypeAlias = Callable[[Site, Snapshot, Options], Plan]


@dataclass(frozen=True, eq=False)
class Cycle:
    time: Instant
    reasons: set[Reason]
    texts: list[str]
    """The reasons in words, for the history and the log."""
    site: Site
    snapshot: Snapshot
    options: Options
    known: Mapping[Key, float]
    """The signals' values when the cycle began."""
    blind: bool
    """Some state had to be assumed, so the plan must not be sent."""
    urgency: Urgency = Urgency.ROUTINE

    def solve(self, planner: Planner) -> Plan | NoResultError:
        try:
            return planner(self.site, self.snapshot, self.options)
        except NoResultError as error:
            return error
