"""`ehms plan --write-model`: HiGHS and SCIP read the file back, and find the plan's cost."""

import re

import highspy
import pyscipopt
import pytest

from ehms.errors import InputError
from ehms.planning.formulate import formulate_site
from ehms.planning.model_file import write_model_file
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.grid import TimeGrid
from ehms.site.loading import examples, load_site
from tests.assets.plants import PRICES, mill
from tests.planning.random_sites import random_case
from tests.sites import MONDAY, ehms, ehms_json, plan_of, snapshot_of, tiny_site

FORMATS = pytest.mark.parametrize("suffix", [".lp", ".mps"])


def read_by_both(path):
    highs, scip = highspy.Highs(), pyscipopt.Model()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    scip.hideOutput()
    scip.readProblem(str(path))
    return highs, scip


def optima(path):
    highs, scip = read_by_both(path)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.run()
    scip.optimize()
    return [highs.getObjectiveValue(), scip.getObjVal()]


@FORMATS
def test_the_command_writes_a_model_with_the_plans_cost(tmp_path, suffix):
    path = tmp_path / f"mill{suffix}"
    hourly = ["--step", "1h", "--start", "2026-06-01T00:00", "--set", "processes.grinder.min_run=2 h"]
    plan = ehms_json("plan", "flour-mill", *hourly, "--horizon", "14h", "--gap", "0", "--write-model", path)
    assert optima(path) == pytest.approx([plan["cost"]] * 2, rel=1e-5)
    assert "grinder.min_run(12)" in path.read_text()


def test_a_shortfall_is_held_to_what_the_plan_has(tmp_path):
    # 6 t are due, and 4 t can be made. Without the rank's row, making nothing would be the cheapest.
    site = mill(due="6 t by 2026-06-01T04:00")
    write_model_file(tmp_path / "m.lp", site, snapshot_of(site, PRICES), plan_of(site, PRICES))
    assert optima(tmp_path / "m.lp") == pytest.approx([14, 14])


@FORMATS
@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_lies_between_the_plans_bound_and_its_objective(tmp_path, seed, suffix):
    site, snapshot = random_case(seed)
    plan = make_plan(site, snapshot, Options(gap=0))
    write_model_file(path := tmp_path / f"m{suffix}", site, snapshot, plan)
    assert all(plan.bound - 1e-3 <= optimum <= plan.objective + 1e-3 for optimum in optima(path))


@FORMATS
def test_awkward_names_stay_apart(tmp_path, suffix):
    names = ["2nd", "infeed", "e1", "Mühle", "Muhle", "a-b", "a_b", "磨机", "end", "free", "x" * 300]
    site = tiny_site(
        f"processes: {dict.fromkeys(names, 'MACHINE')}".replace(
            "'MACHINE'", "{power: 1 kW, schedule: '00:00 .. 02:00'}"
        )
    )
    write_model_file(path := tmp_path / f"m{suffix}", site, snapshot_of(site, PRICES), plan_of(site, PRICES))
    assert optima(path) == pytest.approx([6 * len(names)] * 2)
    assert {"_2nd.on(0)", "Muhle.on(1)", "Muhle.on.2(1)"} <= set(read_by_both(path)[0].getLp().col_names_)


@pytest.mark.parametrize("example", examples())
def test_every_column_and_row_of_an_example_has_a_name_of_its_own(tmp_path, example):
    site = load_site(example)
    snapshot = site.snapshot(TimeGrid.covering(MONDAY, site.control.step, site.control.horizon, site.zone))
    write_model_file(path := tmp_path / "m.lp", site, snapshot, None)
    highs, scip = read_by_both(path)
    names = [*highs.getLp().col_names_, *highs.getLp().row_names_]
    assert all(re.fullmatch(r"\w+(\.\w+)+(\(\d+\))?", name, re.ASCII) for name in names)
    rows, columns = formulate_site(site, snapshot).problem.rows.shape
    assert (len(set(highs.getLp().row_names_)), highs.getNumCol(), scip.getNVars()) == (
        rows,
        columns,
        columns,
    )


def test_a_site_without_a_plan_still_gets_its_model(tmp_path):
    done = ehms("plan", "flour-mill", "--time-limit", "1e-9", "--write-model", tmp_path / "m.lp")
    assert done.returncode == 1 and read_by_both(tmp_path / "m.lp")[0].getNumRow() > 0


@pytest.mark.parametrize(
    ("name", "cause"), [("m.txt", "must end in .lp or .mps"), ("no/m.lp", "cannot be written")]
)
def test_a_bad_file_name_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write_model_file(tmp_path / name, mill(), snapshot_of(mill(), PRICES), None)
