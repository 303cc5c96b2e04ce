"""One plan of ehms for a generated plant, with the course of its search."""

import logging
import time
from dataclasses import dataclass

from benchmarks.generated.cases import Case, Score
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.planner import make_plan


@dataclass(frozen=True)
class Run:
    score: Score | None
    seconds: float
    incumbents: list[tuple[float, float]]
    """The seconds and the objective of each, once the shortfalls are settled."""


class _Incumbents(logging.Handler):
    """Reads the search's progress off its log."""

    def __init__(self) -> None:
        super().__init__()
        self.began, self.found, self.is_cost = time.monotonic(), list[tuple[float, float]](), False

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg.startswith("minimising") and isinstance(record.args, tuple):
            self.is_cost = record.args[0] == "cost"
        elif self.is_cost and hasattr(record, "objective"):
            self.found.append((time.monotonic() - self.began, record.objective))


def planned(case: Case, seconds: float) -> Run:
    log, incumbents = logging.getLogger("ehms.milp"), _Incumbents()
    log.setLevel(logging.DEBUG)
    log.addHandler(incumbents)
    try:
        plan = make_plan(case.site, case.snapshot, Options(time_limit=seconds, may_rest=True))
    except NoResultError:
        return Run(None, seconds, [])
    finally:
        log.removeHandler(incumbents)
    return Run(
        case.score(case.formulation(), plan.setpoints(), plan.accepted_misses), plan.seconds, incumbents.found
    )
