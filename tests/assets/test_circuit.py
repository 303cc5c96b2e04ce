import random

import numpy as np
import pytest
from pytest import approx

from ehms.errors import InputError
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR
from ehms.web.charts import plan_chart
from tests.loop import MINUTE, IdealLoop, loop_site
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told

# Each mill needs 100 kWh, and would take them in the cheapest hour.
MILLS = """
stores:
  flour: {produce: 10 t by 2026-06-01T04:00}
  meal: {produce: 10 t by 2026-06-01T04:00}
processes:
  flour_mill: {rate: 0 .. 10 t/h, makes: {flour: 1}, power: 10 kWh/t}
  meal_mill: {rate: 0 .. 10 t/h, makes: {meal: 1}, power: 10 kWh/t}
background: {lights: 20 kW}
"""
BOTH = "circuits.hall.feeds=[flour_mill, meal_mill]"
PRICES = [1, 2, 3, 4]
SUN = """
tariff: {export: {price: 0.5 EUR/kWh}}
generators: {pv: {available: 100 kW, curtailable: true}}
background: {lights: 20 kW}
circuits: {roof: {limit: 60 kW, feeds: [pv, lights]}}
"""


@pytest.mark.parametrize(
    ("settings", "kw"),
    [
        (["circuits.hall.limit=1 MW"], [200, 0, 0, 0]),
        (["circuits.hall.limit=80 kW"], [80, 80, 40, 0]),
        (["circuits.hall.limit=100 kVA"], [100, 100, 0, 0]),
        (["circuits.hall.limit=100 kVA", "circuits.hall.power_factor=0.9"], [90, 90, 20, 0]),
        (
            [
                "circuits.hall.limit=0.1 MVA",
                *(f"processes.{m}_mill.power_factor=0.8" for m in ("flour", "meal")),
            ],
            [80, 80, 40, 0],
        ),
        (
            ["circuits.hall.limit=80 kW", "circuits.hall.feeds=[flour_mill, meal_mill, lights]"],
            [80, 80, 80, 40],
        ),
    ],
)
def test_the_plan_keeps_a_circuits_limit(settings, kw):
    plan = plan_of(tiny_site(MILLS, BOTH, *settings), PRICES)
    assert expected(plan, "hall", "power") == approx(kw, abs=1e-4)
    assert not plan.shortfalls


def test_nested_circuits_both_hold():
    main = "circuits.main={limit: 120 kW, feeds: [panel, meal_mill]}"
    plan = plan_of(tiny_site(MILLS, main, "circuits.panel={limit: 50 kW, feeds: flour_mill}"), PRICES)
    assert expected(plan, "panel", "power") == approx([50, 50, 0, 0])
    assert expected(plan, "main", "power") == approx([120, 80, 0, 0])


def test_reactive_power_adds_up_at_right_angles():
    """The fan's 60 kvar leave 80 kW of the 100 kVA, of which the fan takes 45."""
    fan = "background.fan={power: 45 kW, power_factor: 0.6}"
    site = tiny_site(MILLS, fan, "circuits.hall={limit: 100 kVA, feeds: [fan, flour_mill]}")
    plan = plan_of(site, PRICES)
    assert 99.6 <= expected(plan, "hall", "load")[0] <= 100
    assert told(plan, "flour_mill")[0] == approx(3.5, abs=0.05)
    assert (
        plan.bound
        <= plan_of(tiny_site(MILLS, fan, "circuits.hall={limit: 35 kW, feeds: flour_mill}"), PRICES).cost
    )


@pytest.mark.parametrize(("settings", "output"), [([], 80), (["circuits.roof.export_limit=0 kW"], 20)])
def test_what_flows_back_is_limited_too(settings, output):
    assert expected(plan_of(tiny_site(SUN, *settings), [1]), "pv", "output") == approx([output])


def test_a_curtailed_output_is_not_taken_for_a_dull_day_by_the_next_plan():
    loop = IdealLoop(loop_site(SUN, 'generators.pv.available={daily: {"00:00": 0 kW, "01:00": 100 kW}}'))
    assert loop.run(4 * HOUR).did("pv", "output") == [0, 80, 80, 80]


def test_the_margin_is_a_share_of_the_circuits_own_limit():
    plan = plan_of(tiny_site(MILLS, BOTH, "circuits.hall.limit=100 kW"), PRICES, margin=0.05)
    assert expected(plan, "hall", "power")[:2] == approx([95, 95])


def test_a_circuit_outranks_production_and_an_overload_is_reported():
    plan = plan_of(tiny_site(MILLS, "circuits.hall={limit: 15 kW, feeds: [lights, flour_mill]}"), PRICES)
    found = [(s.name, s.rank, s.amount, s.unit) for s in plan.shortfalls]
    assert found == [("hall", "connection", 5, "kW"), ("flour", "production", 10, "t")]


@pytest.mark.parametrize(
    ("rating", "kw"),
    [("100 A, voltage: 400 V", 69.282), ("0.01 kA, voltage: 10 kV, power_factor: 0.5", 86.603)],
)
def test_a_limit_in_amperes_is_one_of_three_phases(rating, kw):
    plan = plan_of(tiny_site(MILLS, f"circuits.hall={{limit: {rating}}}", BOTH), PRICES)
    assert expected(plan, "hall", "power")[0] == approx(kw, abs=0.001)


def test_the_verifier_refuses_an_overload():
    plan = plan_of(tiny_site(MILLS), PRICES)
    site = tiny_site(MILLS, BOTH, "circuits.hall.limit=199 kW")
    with pytest.raises(VerificationError, match="hall: load above its limit"):
        verify(site, snapshot_of(site, PRICES), plan.setpoints(), {})


def test_the_name_of_a_batch_stands_for_all_its_units():
    ovens = """
    stores: {bread: {produce: 2 t by 2026-06-01T04:00}}
    batches: {oven: {duration: 1 h, makes: {bread: 1 t}, power: 50 kW, units: 2}}
    circuits: {bakery: {limit: 70 kW, feeds: oven}}
    """
    assert expected(plan_of(tiny_site(ovens), PRICES), "bakery", "power") == [50, 50, 0, 0]


def test_the_orders_of_a_route_wait_for_each_other():
    shop = """
    routes:
      shop:
        stages: {melt: {units: [one, two], power: 80 kW}}
        orders: {1: &order {durations: {melt: 1 h}, due: 2026-06-01T04:00}, 2: *order}
    circuits: {bay: {limit: 100 kW, feeds: shop}}
    """
    assert expected(plan_of(tiny_site(shop), PRICES), "bay", "power") == [80, 80, 0, 0]


def test_like_machines_on_unlike_circuits_do_not_swap_their_plans():
    pumps = """
    stores: {water: {produce: 2 t by 2026-06-01T02:00}}
    processes:
      east: &pump {rate: 1 t/h, makes: {water: 1}, power: 10 kW}
      west: *pump
    background: {first: {power: {daily: {"00:00": 10 kW, "01:00": 0 kW}}},
                 second: {power: {daily: {"00:00": 0 kW, "01:00": 10 kW}}}}
    circuits: {a: {limit: 15 kW, feeds: [east, first]}, b: {limit: 15 kW, feeds: [west, second]}}
    """
    plan = plan_of(tiny_site(pumps), [1, 1])
    assert (told(plan, "west"), told(plan, "east")) == ([1, 0], [0, 1])


def test_the_console_draws_the_load_against_the_limit():
    site = tiny_site(MILLS, BOTH, "circuits.hall.limit=80 kW")
    (panel,) = [panel for panel in plan_chart(site, plan_of(site, PRICES)).panels if panel.title == "hall"]
    assert {line.name: line.points[0][2] for line in panel.lines} == {"planned": 80, "max": 80}


@pytest.mark.parametrize(("silent", "kw"), [((), 50), (("hall", "panel"), 80), (("hall",), 50)])
def test_a_sub_meters_unlisted_load_counts_in_the_next_plan_and_after_a_restart(silent, kw):
    circuits = (
        "circuits.hall={limit: 80 kW, feeds: panel}",
        "circuits.panel={limit: 1 MW, feeds: [flour_mill, meal_mill]}",
    )
    later = [f"processes.{name}_mill.window=01:00 .. 06:00" for name in ("flour", "meal")]
    loop = IdealLoop(loop_site(MILLS, *circuits, *later, prices=PRICES))
    loop.silent = {(name, "power") for name in silent}
    loop.plant.add_load(30, 9 * HOUR, "panel")
    loop.run(50 * MINUTE, tick=10 * MINUTE).restart()
    loop.run(20 * MINUTE, tick=10 * MINUTE)
    step = loop.controller.plan.steps[0].expected
    assert step["flour_mill"]["power"] + step["meal_mill"]["power"] == approx(kw, abs=0.1)


@pytest.mark.parametrize(
    ("circuits", "fault"),
    [
        ("{a: {limit: 1 kW, feeds: flour_mil}}", r"a\.feeds.*no asset or circuit 'flour_mil'.*flour_mill"),
        ("{a: {limit: 1 kW, feeds: grid}}", "'grid' is a meter, which draws no electric power"),
        ("{a: {limit: 1 kW, feeds: a}}", "a feeds a"),
        ("{a: {limit: 1 kW, feeds: b}, b: {limit: 1 kW, feeds: a}}", r"b\.feeds.*b feeds a feeds b"),
        (
            "{a: {limit: 1 kW, feeds: lights}, b: {limit: 1 kW, feeds: lights}}",
            "'lights' is already behind 'a'",
        ),
        ("{a: {limit: 1 kW, feeds: [lights, lights]}}", "'lights' is already behind 'a'"),
        ("{a: {limit: 0 kW, feeds: lights}}", r"a\.limit.*more than zero"),
        ("{a: {limit: 63 A, feeds: lights}}", r"a\.limit.*'voltage'.*kW"),
        ("{a: {limit: 63 t, feeds: lights}}", r"a\.limit.*kW"),
        ("{a: {limit: 63 A, voltage: 0 V, feeds: lights}}", r"a\.voltage.*more than zero"),
        ("{a: {limit: 63 kW, voltage: 400 V, feeds: lights}}", r"a\.voltage.*is in A"),
        ("{a: {limit: 1 kW, feeds: lights, power_factor: 0.9}}", r"a\.power_factor.*kVA"),
        ("{a: {limit: 1 kW, feeds: lights, export_limit: 2 kW}}", r"a\.export_limit.*more than the 1 kW"),
        ("{lights: {limit: 1 kW, feeds: flour_mill}}", "'lights' is already taken"),
    ],
)
def test_a_mistake_is_named(circuits, fault):
    with pytest.raises(InputError, match=fault):
        tiny_site(MILLS, f"circuits={circuits}")


@pytest.mark.parametrize("seed", range(8))
def test_random_nested_circuits_hold_by_a_separate_sum(seed):
    dice = random.Random(seed)
    factors = {name: dice.choice([1, 0.95, 0.7]) for name in ("flour_mill", "meal_mill", "cells", "pv")}
    inner, outer = dice.sample(sorted(factors), 2), dice.uniform(60, 150)
    limits = {"inner": (dice.uniform(30, 90), inner), "outer": (outer, list(factors))}
    site = tiny_site(
        MILLS,
        "tariff.export={price: energy}",
        "batteries.cells={capacity: 200 kWh, power: 100 kW, initial: 50 %}",
        f"batteries.cells.power_factor={factors['cells']}",
        f"generators.pv={{available: 90 kW, curtailable: true, power_factor: {factors['pv']}}}",
        *(f"processes.{name}.power_factor={factors[name]}" for name in ("flour_mill", "meal_mill")),
        f"circuits.inner={{limit: {limits['inner'][0]} kVA, feeds: {inner}}}",
        f"circuits.outer={{limit: {outer} kVA, feeds: {['inner', *sorted(factors.keys() - inner)]}}}",
    )
    plan = plan_of(site, [dice.uniform(-1, 3) for _ in range(4)])
    kw = {name: np.array(expected(plan, name, "power")) for name in factors if name != "pv"}
    kw["pv"] = -np.array(expected(plan, "pv", "output"))
    shares = [
        np.abs(sum(kw[n] / factors[n] * np.exp(1j * np.arccos(factors[n])) for n in names)).max() / limit
        for limit, names in limits.values()
    ]
    assert 0.995 <= max(shares) <= 1 + 1e-6
