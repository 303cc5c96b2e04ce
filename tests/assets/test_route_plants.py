"""Routes with all their rules together: at random, against the physics, and in closed loop."""

import json
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from benchmarks.generated.plants import Plant
from benchmarks.generated.rules import routes
from ehms.assets.route import proposal
from ehms.milp.deadline import Deadline
from ehms.milp.search import first_solution, tuning
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.plugin.testing import check_kind
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from ehms.site.loading import build_site
from ehms.sitefile.document import Document
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import AMPLE_SECONDS, MONDAY, ROOT, plan_of, snapshot_of, tiny_site, until_gap

MOULDING = """
control: {step: 1 h, horizon: 12 h}
stores:
  granulate: {initial: 30 t}
  parts: {capacity: 40 t, initial: 0 t}
carriers: {gas: {price: 0.1 EUR/kWh}}
crews: {setters: {people: 1}, packers: {people: 1}}
routes:
  shop:
    max_size: 3 t
    stages:
      mould:
        units: {M1: {initial_product: cap}}
        power: 20 kW
        standby_power: 2 kW
        takes: {granulate: 1.1, gas: 6 kW}
        changeovers:
          - {from: lid, time: 90 min, power: 5 kW, takes: {granulate: 50 kg, gas: 4 kWh}, crew: {setters: 1}}
          - {time: 40 min, cost: 3 EUR, crew: {setters: 1}}
      pack: {units: [P1], power: 4 kW, window: [03:00 .. 06:00, 07:00 .. 12:00], crew: {packers: 1}}
    products:
      cap: {durations: {mould: 40 min/t, pack: 2 t/h}, makes: {parts: 1}}
      lid: {durations: {mould: 1 h/t, pack: 90 min}, power: {mould: 5 kW + 25 kWh/t}, makes: {parts: 0.9}}
    orders:
      1: {product: lid, size: 2 t}
      2: {product: cap, size: 3 t}
"""
MOULD, PACK, ORDERS = "routes.shop.stages.mould", "routes.shop.stages.pack", "routes.shop.orders"
ORDER = {"orders": {"3": {"product": "cap", "size": "1500 kg", "power": {"pack": "6 kW"}}}}


@pytest.mark.slow
def test_it_keeps_the_contract():
    head = "name: moulding\ntimezone: UTC\ntariff: {currency: EUR, energy: 0.1 EUR/kWh}"
    text = head + MOULDING.replace("power: 4 kW,", "power: 4 kW, pausable: true, turn_down: 2 kW,")
    check_kind("routes", text, messages={"orders/shop": ORDER}, trials=1)


def random_site(dice):
    def any_of(*choices):
        return choices[dice.integers(len(choices))]

    windows = ("null", "01:30 .. 11:00", "[00:00 .. 04:00, 05:00 .. 12:00]")
    is_cast = dice.random() < 0.3
    settings = [
        f"{MOULD}.units={any_of('[M1]', '{M1: {initial_product: lid}, M2: {changeovers: []}}')}",
        f"{MOULD}.window={any_of(*windows)}",
        f"{MOULD}.pausable={any_of(True, False)}",
        f"{MOULD}.continuous={any_of(True, False)}",
        f"{MOULD}.setup={any_of(0, 20)} min",
        f"{MOULD}.longest_wait={any_of(2, 12)} h",
        f"{PACK}.units={any_of('[P1]', '[P1, P2]')}",
        f"{PACK}.standby_power={any_of(0, 5)} kW",
        f"{PACK}.{'unbroken' if is_cast else 'pausable'}={is_cast or any_of(True, False)}",
    ]
    for number in range(1, 4):
        group = any_of("G", "G", "null") if is_cast else "null"
        order = f"product: {any_of('cap', 'lid')}, size: {any_of(0.5, 1, 2)} t, group: {group}"
        settings.append(f"{ORDERS}.{number}={{{order}}}")
    return tiny_site(MOULDING, *settings)


@pytest.mark.parametrize("seed", range(10))
def test_random_routes_get_a_plan_from_any_moment_whose_objective_is_its_bill(seed):
    dice = np.random.default_rng(seed)
    site, prices = random_site(dice), dice.uniform(-0.5, 2, 12).round(2).tolist()
    first = plan_of(site, prices)
    assert first.cost == approx(first.objective, abs=1e-4)
    grid = TimeGrid.spanning(
        MONDAY, MONDAY + float(dice.choice([1, 2.5, 4, 5.25, 8.5])) * HOUR, HOUR, site.zone
    )
    followed = first.setpoints_on(grid)
    followed["shop"]["M1_stalled"] = (dice.random(len(grid)) < 0.4) * (grid.ends == grid.end)
    states = site.advance(site.snapshot(grid), followed).states
    states["granulate"]["level"] *= dice.choice([0, 1, 1])
    again = make_plan(site, replace(snapshot_of(site, prices[::-1], grid.end), states=states), until_gap(0))
    assert again.cost == approx(again.objective, abs=1e-4)


def proposed_run(site, hours):
    """The verified run of the list schedule. It may miss nothing but due dates and closing levels."""
    snapshot = snapshot_of(site, [1] * hours)
    formulation = formulate_site(site, snapshot)
    shortfalls = sum(formulation.shortfall_weights(site.ranks).values())
    problem = formulation.problem.fixing_integers(formulation.proposed()).minimising(shortfalls)
    x = highs.solve(problem, Effort(AMPLE_SECONDS)).x
    late = {
        soft.key: np.inf for soft in formulation.soft_constraints if soft.rank in ("production", "outlook")
    }
    return verify(site, snapshot, formulation.setpoints(x), late)


@pytest.mark.parametrize("seed", range(10))
def test_list_scheduling_proposes_a_schedule_that_keeps_every_rule(seed):
    assert proposed_run(random_site(np.random.default_rng(seed)), 12).report.tasks


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_finds_the_cheapest_of_all_sequences(seed):
    dice, names = np.random.default_rng(seed), "abcd"
    costs = {pair: int(dice.integers(1, 50)) for pair in permutations(names, 2)}
    rules = [{"from": a, "to": b, "cost": f"{cost} EUR"} for (a, b), cost in costs.items()]
    products = ["a", *dice.choice(list(names), 5).tolist()]
    orders = {
        n: {"product": product, "durations": {"mix": "1 h"}} for n, product in enumerate(products[1:], 1)
    }
    stage = {"units": ["mixer"], "power": "0 kW", "initial_product": "a", "changeovers": rules}
    site = tiny_site(
        f"routes: {{shop: { ({'stages': {'mix': stage}, 'products': list(names), 'orders': orders}) } }}",
        "control.horizon=6 h",
    )
    cheapest = min(
        sum(costs.get(pair, 0) for pair in zip(("a", *sequence), sequence, strict=False))
        for sequence in permutations(products[1:])
    )
    assert plan_of(site, [1] * 6).cost == approx(cheapest)


def moulding_loop(loop, *overrides, **options):
    return loop(loop_site(MOULDING, "control.horizon=12 h", *overrides, prices=[*range(1, 25)]), **options)


@pytest.mark.slow
def test_a_changeover_a_pause_and_the_set_up_outlast_restarts(tmp_path):
    loop = moulding_loop(
        Loop,
        f"{PACK}.pausable=true",
        f"{ORDERS}.1.due=2026-06-01T09:00",
        f"{ORDERS}.2.due=2026-06-01T05:00",
        f"{PACK}.window=[03:00 .. 06:00, 07:00 .. 24:00]",
        database=tmp_path / "history.db",
    )
    for hours in (2.25, 4.25, 3.5):  # within the changeover, within the pause, and while all is idle
        loop.run(hours * HOUR, tick=15 * MINUTE)
        loop.restart()
    loop.notify("orders/shop", ORDER)
    loop.run(5 * HOUR)
    assert loop.tasks() == [
        ("M1", "order 2 (cap)", 0, 2),
        ("M1", "changeover from cap to lid", 2, 2.667),
        ("M1", "order 1 (lid)", 3, 5),
        ("P1", "order 2 (cap)", 3, 4.5),
        ("P1", "order 1 (lid)", 5, 7.5),
        ("M1", "changeover from lid to cap", 10, 11.5),
        ("M1", "order 3 (cap)", 12, 13),
        ("P1", "order 3 (cap)", 13, 13.75),
    ]
    assert loop.faults() == []
    assert loop.judge().states["parts"]["level"] == approx(3 + 1.8 + 1.5)


def test_an_order_is_held_back_while_its_changeover_runs_late():
    loop = moulding_loop(IdealLoop, f"{ORDERS}.2=null", "control.every=3 h").run(20 * MINUTE)
    loop.plant.stall("shop", 30 * MINUTE, "M1")
    loop.run(4 * HOUR, tick=10 * MINUTE)
    assert loop.tasks() == [("M1", "changeover from cap to lid", 0, 1.167), ("M1", "order 1 (lid)", 2, 4)]
    assert loop.faults() == []


def test_the_set_up_that_the_plant_reports_outranks_the_site_file():
    loop = moulding_loop(IdealLoop, f"{ORDERS}.2=null")
    loop.plant.states = {"shop": {"units": {"M1": {"product": "lid"}}}}
    loop.run(HOUR)
    first = next(setpoint.values for setpoint in loop.setpoints() if setpoint.asset == "shop")
    assert (first["M1"], first["M1_product"]) == (1, 2)


SUPPLIED = """
control: {horizon: 6 h}
routes:
  shop:
    stages: {pack: {units: [a, b], power: 1 kW}}
    orders: {1: &order {durations: {pack: 2 h}}, 2: *order}
"""


@pytest.mark.parametrize(
    ("settings", "hours"),
    [
        ([], [0, 0]),
        (["crews.packers.people=1", f"{PACK}.crew={{packers: 1}}"], [0, 2]),
        (["stores.oil={capacity: 3 t, initial: 0 t}", "processes.press={makes: {oil: 1 t/h}, power: 1 kW}",
          f"{PACK}.takes={{oil: 2 t}}"], [2, 4]),
        (["carriers.cold={}", "converters.chiller={makes: {cold: 4}, output: 0 .. 40 kW}",
          f"{PACK}.takes={{cold: 30 kW}}"], [0, 2]),
        (["stores.bay={capacity: 2 t, initial: 1 t, final: 0 t}",
          "processes.truck={takes: {bay: 1 t/h}, power: 1 kW}", f"{PACK}.makes={{bay: 2 t}}"], [0, 2]),
    ],
)  # fmt: skip
def test_list_scheduling_waits_for_crews_materials_and_room(settings, hours):
    site = tiny_site(SUPPLIED, *settings)
    assert sorted((task.start - MONDAY) / HOUR for task in proposed_run(site, 6).report.tasks) == hours


def test_the_example_in_the_manual_is_planned_without_a_shortfall():
    example = (ROOT / "docs" / "routes.md").read_text(encoding="utf-8").split("```")[1].removeprefix("yaml")
    plan = plan_of(tiny_site(example), [1] * 24)
    assert plan.shortfalls == []
    assert "changeover from cap to lid" in [task.name for task in plan.tasks]


def test_a_first_solution_is_constructed_without_a_list_schedule_that_is_infeasible(monkeypatch):
    # List scheduling is kept from knowing that there is no steam before 02:00.
    boiler = "converters.boiler={makes: {steam: 1}, output: 0 .. 60 kW, window: 02:00 .. 06:00}"
    monkeypatch.setattr(proposal, "_stocks", lambda *_: ())
    site = tiny_site(SUPPLIED, "carriers.steam={}", boiler, f"{PACK}.takes={{steam: 30 kW}}")
    snapshot, deadline = snapshot_of(site, [1] * 6), Deadline(AMPLE_SECONDS)
    formulation = formulate_site(site, snapshot)
    monkeypatch.setattr(tuning, "SMALL_INTEGERS", 0)
    monkeypatch.setattr(first_solution, "branch_and_bound", lambda *_: None)
    ranks = [weights for weights in formulation.shortfall_weights(site.ranks).values() if weights.any()]
    problem, heuristic = formulation.problem, formulation.heuristic(site, highs, {}, 0.0)
    without = Incumbent(problem, Tolerance(0.001), deadline)
    x = first_solution.FirstSolution(heuristic, problem, ranks, without, deadline).find()
    assert len(verify(site, snapshot, formulation.setpoints(x), {}).report.tasks) == 2


def test_a_change_of_moulds_during_a_fault_is_not_undone():
    loop = moulding_loop(IdealLoop, f"{ORDERS}={{}}", "control.every=3 h").run(20 * MINUTE)
    loop.plant.states["shop"]["units"]["M1"]["product"] = "lid"
    loop.plant.trip("shop", 10 * MINUTE)  # it drops its setpoint, as it does under local control
    loop.run(HOUR, tick=5 * MINUTE)
    assert [sent.values["M1_product"] for sent in loop.setpoints() if sent.asset == "shop"][-1] == 2
    assert loop.plant.readings()["shop", "M1_product"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 7, 17, 32, 47])
def test_a_generated_job_shop_with_these_rules_gets_a_verified_list_schedule(seed):
    routes.add(plant := Plant(seed))
    assert plant.document() != Plant(seed).document()
    assert proposed_run(
        build_site(Document.parse(json.dumps(plant.document()), "plant"), ROOT), 24
    ).report.tasks
