"""The examples cost what their papers, or the best known plans, do. ../shared/cases.md states the cases.

A reference is the best cost known, and a bound is proven: a plan below the bound has left out a rule.
Each search ends by its gap, so a slow machine finds the same plan.
"""

import ast
import re

import pytest
from pytest import approx

from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.clock import parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import PriceFile, load_site
from tests.sites import ROOT, UNTIL_GAP, ehms_json, expected, set_flags, shared

ONTARIO = "ontario_2011-10-12.csv"
COST_COLUMNS = ("reference", "paper", "best found", "bound")
slow = pytest.mark.slow


def planned(example, prices, start, *overrides):
    site = load_site(example, [*UNTIL_GAP, *overrides], prices and PriceFile(shared(f"days/{prices}")))
    control = site.control
    grid = TimeGrid.covering(parse_time(start, site.zone), control.step, control.horizon, site.zone)
    plan = make_plan(site, site.snapshot(grid), Options.of(control))
    assert plan.shortfalls == []
    return plan


@pytest.mark.parametrize("solver", ["highs", "scip"])
@pytest.mark.parametrize(
    ("overrides", "optimum"),
    [
        (["control.step=60 min"], 108.762),
        (["control.step=15 min"], 108.684),
        (["control.step=60 min", "tariff.demand.price=0 CAD/kW"], 71.166),
    ],
)
def test_the_flour_mill(solver, overrides, optimum):
    plan = planned("flour-mill", ONTARIO, "2011-10-12", f"control.solver={solver}", *overrides)
    assert plan.bound - 0.001 <= optimum <= plan.cost + 0.001
    assert plan.cost == approx(optimum, rel=0.001)


def test_another_reading_of_the_flour_mill_gives_the_papers_energy_and_peak():
    reading = [
        "control.step=1 h",
        "control.gap=0 %",
        "processes.bran_remover.power=9.1625 kWh/t",  # 36.65 kWh per tonne of bran
        "processes.bran_remover.rate=0.664 .. 1.328 t/h",  # 0.83 .. 1.66 t/h of the wheat that it takes
        "processes.pump.power=0.133333 kWh/kl",
        "processes.washer.takes.water=6 kl/t",
        "stores.water.initial=0 kl",
        "stores.dried_wheat={unit: t, storable: false}",
        "stores.skinless_wheat.initial=0 t",
    ]
    plan = planned("flour-mill", ONTARIO, "2011-10-12", *reading, "tariff.demand=null")
    assert (plan.energy_kwh, plan.peak_kw) == approx((2_149.42, 143.48), abs=0.01)
    assert planned("flour-mill", ONTARIO, "2011-10-12", *reading).peak_kw == approx(94.56, abs=0.01)


@pytest.mark.parametrize(
    ("step", "bound", "reference"), [("60min", 166.39, 166.427), ("15min", 166.10, 166.162)]
)
def test_the_pump_station_at_a_fixed_voltage(step, bound, reference):
    plan = planned("pump-station", ONTARIO, "2011-10-12", "feeder=null", f"control.step={step}")
    assert plan.bound <= reference
    assert bound <= plan.cost <= reference * 1.003


@slow
def test_the_pump_station_with_its_tap_free():
    plan = planned("pump-station", ONTARIO, "2011-10-12", "control.step=60min")
    assert plan.verified
    assert plan.bound <= 156.2 <= plan.cost <= 157.9 * 1.003
    assert all(0.95 <= voltage <= 1.05 for voltage in expected(plan, "feeder", "voltage"))


def test_the_steel_mill():
    plan = planned("steel-mill", "pjm_comed_2014-03-20.csv", "2014-03-20", "control.horizon=47 h")
    # The reference's batches end by hour 47. It also pays 0.47 USD for the offices in hour 48.
    assert -983_588 <= plan.cost + 0.47 <= -983_573 * 0.999


def melt_shop(heats, *overrides):
    later = [f"routes.heats.orders.{number}=null" for number in range(heats + 1, 25)]
    plan = planned("melt-shop", "melt_shop_day.csv", "2015-01-05", *later, *overrides)
    assert len(plan.tasks) == 4 * heats
    return plan


# Each gap is no wider than the distance from the bound to the dearest cost that passes.
@pytest.mark.parametrize(
    ("heats", "step", "gap", "paper", "best_found", "bound"),
    [
        pytest.param(12, "15min", "0.1 %", 39_307, 39_357, 39_167, marks=slow),
        pytest.param(17, "15min", "0.24 %", 57_824, 57_817, 57_760, marks=slow),
        (20, "15min", "0.1 %", 69_731, None, None),
        (24, "15min", "0.15 %", 86_346, 86_304, 86_296),
        pytest.param(24, "10min", "0.15 %", 85_228, 85_218, 85_175, marks=slow),
    ],
)
def test_the_melt_shop_agrees_with_its_paper(heats, step, gap, paper, best_found, bound):
    plan = melt_shop(heats, "reserve=null", f"control.step={step}", f"control.gap={gap}")
    assert plan.cost == approx(paper, rel=0.0015)
    if bound:
        assert plan.bound <= best_found and bound <= plan.cost


def test_the_melt_shop_with_reserve():
    assert 84_677 <= melt_shop(24).cost <= 84_690 * 1.0015


@slow
@pytest.mark.parametrize(
    ("step", "bound", "reference"), [("60min", 22_240, 22_347.7), ("15min", 22_069, 22_143.5)]
)
def test_the_tire_plant(step, bound, reference):
    plan = planned("tire-plant", None, "2026-07-01", f"control.step={step}", "control.gap=1.3 %")
    assert plan.bound <= reference
    assert bound <= plan.cost <= reference * 1.01
    assert len(plan.steps[0].setpoints["day_cars"]) == 160


@pytest.mark.parametrize(("case", "optimum"), [(1, -795.750), (2, -671.635), (3, -1_275.178)])
def test_the_flexible_loads(case, optimum):
    prices = shared("days/germany_2020-08-08.csv")
    plan = ehms_json("plan", f"flex-loads-{case}", "--prices", prices, *set_flags(*UNTIL_GAP))
    assert plan["cost"] == approx(optimum, abs=1e-3)


def stated_costs(page):
    """The figures in the cost columns and rows of the page's tables, and in its optima from others."""
    cells = re.findall(r"(?:cost|prints) (−?[\d,.]+\d)", page.partition("## Optima published by others")[2])
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        for row in rows:
            cells += row[1:] if row[0].startswith("optimum") else []
            cells += [cell for name, cell in zip(header, row, strict=True) if name.startswith(COST_COLUMNS)]
    # A remark in brackets gives the time that a solver took.
    text = re.sub(r"\(.*?\)", "", " ".join(cells))
    return {float(figure.replace(",", "")) for figure in re.findall(r"\d[\d,.]*\d", text)}


def test_every_stated_cost_stands_in_some_test():
    stated = stated_costs(shared("../cases.md").read_text(encoding="utf-8"))
    assert len(stated) >= 30, "the page has changed its form"
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "tests").rglob("test_*.py"))
    written = {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    assert stated - written == set()
