"""One plan of ehms for a generated plant, with the course of its search."""

from dataclasses import dataclass

from benchmarks.generated.cases import Case, Score
from benchmarks.progress import incumbents
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.planner import make_plan


@dataclass(frozen=True)
class Run:
    score: Score | None
    seconds: float
    incumbents: list[tuple[float, float]]
    """The seconds and the objective of each, once the shortfalls are settled."""


def planned(case: Case, seconds: float) -> Run:
    try:
        with incumbents() as found:
            plan = make_plan(case.site, case.snapshot, Options(time_limit=seconds, may_rest=True))
    except NoResultError:
        return Run(None, seconds, [])
    return Run(case.score(case.formulation(), plan.setpoints(), plan.accepted_misses), plan.seconds, found)
