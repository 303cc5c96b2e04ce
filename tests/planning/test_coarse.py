from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.solvers import highs
from ehms.planning.coarse import coarse_start
from ehms.planning.formulate import formulate_site
from ehms.planning.planner import make_plan
from tests.milp.cases import UNLIMITED, mill_due, untimed
from tests.sites import snapshot_of


def test_an_hourly_plan_is_the_warm_start_of_one_with_many_integers(monkeypatch):
    site = mill_due("2 t per day by 04:00", "control.step=15 min")
    snapshot = snapshot_of(site, [3, 1, 4, 2])
    arguments = (site, snapshot, formulate_site(site, snapshot).problem, highs, Deadline(UNLIMITED))
    assert coarse_start(*arguments) == {}
    monkeypatch.setattr(tuning, "COARSE_START_ABOVE_INTEGERS", 4)
    assert coarse_start(*arguments)["mill"]["on"].tolist() == [0] * 4 + [1] * 4 + [0] * 4 + [1] * 4
    assert make_plan(site, snapshot, untimed(gap=0)).setpoints()["mill"]["rate"][::4].tolist() == [0, 1, 0, 1]
