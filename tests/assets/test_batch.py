from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ehms.errors import InputError
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, expected, plan_of, snapshot_of, tasks, tiny_site, told, until_gap

KILN = """
stores:
  clay: {unit: t, unlimited: true}
  bricks: {produce: 6 t by 2026-06-01T06:00}
batches:
  kiln: {size: 2 .. 10 t, duration: 2 h, takes: {clay: 1}, makes: {bricks: 1}, power: 10 kW + 1 kW/t}
"""
CHAIN = """
stores:
  melt: {unit: t, storable: false}
  ingots: {produce: 5 t by 2026-06-01T06:00}
batches:
  furnace: {size: 1 .. 5 t, duration: 1 h, makes: {melt: 1}, power: 10 kW}
  caster: {size: 1 .. 5 t, duration: 1 h, takes: {melt: 1}, makes: {ingots: 1}, power: 10 kW}
"""
PRICES = [1, 5, 2, 3, 9, 4]


def starts(plan):
    return [start for _, _, start in tasks(plan)]


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_a_batch_takes_the_cheapest_hours_in_a_row_at_the_size_needed(solver):
    # 16 kW in the hours at 2 and 3.
    plan = plan_of(tiny_site(KILN), PRICES, solver=solver)
    assert (starts(plan), plan.tasks[0].size, plan.cost) == ([2], approx(6), approx(80))


def test_a_pausable_batch_skips_the_dear_hour():
    plan = plan_of(tiny_site(KILN, "batches.kiln.pausable=true"), PRICES)
    assert told(plan, "kiln", "on") == [1, 0, 1, 0, 0, 0]
    assert plan.cost == approx(48)


@pytest.mark.parametrize("pausable", ["false", "true"])
def test_a_batch_may_end_with_the_horizon(pausable):
    site = tiny_site(KILN, "batches.kiln.size=2 t", f"batches.kiln.pausable={pausable}")
    plan = plan_of(site, PRICES)
    assert (starts(plan), plan.shortfalls, expected(plan, "bricks", "made")[-1]) == ([0, 2, 4], [], 6)


def test_a_batch_that_ends_at_a_deadline_counts_for_it_and_not_for_the_next():
    site = tiny_site(
        KILN, "batches.kiln.size=2 t", "batches.kiln.duration=8 h", "stores.bricks.produce=6 t per day"
    )
    plan = plan_of(site, [1] * 48)
    assert (starts(plan), plan.shortfalls) == ([0, 8, 16, 24, 32, 40], [])
    loop = IdealLoop(loop_site(KILN, "batches.kiln.size=2 t")).run(6 * HOUR)
    assert loop.faults() == []


def test_the_last_batch_must_fit_into_its_store():
    site = tiny_site(KILN, "stores.bricks={capacity: 15 t, price: 100 EUR/t}")
    assert sum(task.size for task in plan_of(site, [1] * 4).tasks) == approx(15)


def test_a_batch_is_no_smaller_than_its_least_size():
    assert plan_of(tiny_site(KILN, "batches.kiln.size=8 .. 10 t"), PRICES).cost == approx(18 * 5)


def test_as_many_cycles_run_as_are_needed():
    plan = plan_of(tiny_site(KILN, "batches.kiln.size=3 t"), PRICES)
    assert (starts(plan), plan.cost) == ([0, 2], approx(13 * 11))


def test_like_units_work_side_by_side_and_are_named():
    plan = plan_of(tiny_site(KILN, "batches.kiln.size=3 t", "batches.kiln.units=2"), PRICES)
    assert tasks(plan) == [("kiln_1", "kiln", 2), ("kiln_2", "kiln", 2)]


def test_the_recipe_is_chosen_and_its_profile_followed():
    # Fast: 40 kWh at 1. Slow: 16 kW at 2 and 3. Shaped: 20 kW at 1, then 1 kW at 5.
    recipes = "batches.kiln.recipes={slow: {}, fast: {duration: 1 h, power: 40 kW}"
    assert tasks(plan_of(tiny_site(KILN, recipes + "}"), PRICES)) == [("kiln", "fast", 0)]
    plan = plan_of(tiny_site(KILN, recipes + ", shaped: {power: [20 kW, 1 kW]}}"), PRICES)
    assert (tasks(plan), plan.cost) == ([("kiln", "shaped", 0)], approx(25))


def test_a_duration_rounds_up_to_steps_but_its_energy_is_exact():
    plan = plan_of(
        tiny_site(KILN, "batches.kiln.duration=90 min", "batches.kiln.standby_power=2 kW"), [1, 1, 2, 3, 9, 9]
    )
    assert expected(plan, "kiln", "power") == approx([16, 9, 2, 2, 2, 2])
    assert expected(plan, "bricks")[1:3] == [0, 6]


def test_a_window_keeps_the_batch_out():
    assert starts(plan_of(tiny_site(KILN, "batches.kiln.window=00:00 .. 03:00"), PRICES)) == [0]


def test_a_material_that_cannot_wait_ties_two_batches_together():
    assert starts(plan_of(tiny_site(CHAIN), PRICES)) == [2, 3]
    assert starts(plan_of(tiny_site(CHAIN, "stores.melt={capacity: 5 t}"), PRICES)) == [0, 2]


def test_a_batch_takes_only_what_is_there_when_it_starts():
    # The mill needs the whole first hour to make the 6 t.
    mill = "processes.mill={rate: 0 .. 6 t/h, makes: {clay: 1}, power: 0 kW}"
    assert starts(plan_of(tiny_site(KILN, "stores.clay={capacity: 9 t}", mill), [1, 1, 2, 9, 9, 9])) == [1]


def test_prices_of_materials_and_holding_make_a_profit():
    # Each t earns 30 - 10 - 2 - 2 kWh. Holding is 10 t for the one hour after the last cheap batch.
    money = ["stores.clay.price=10 EUR/t", "batches.kiln.cost=5 EUR + 2 EUR/t"]
    site = tiny_site(KILN, "stores.bricks={capacity: 10 t, price: 30 EUR/t, holding_cost: 1 EUR/t/h}", *money)
    plan = plan_of(site, [1, 1, 1, 9])
    assert starts(plan) == [1]
    assert plan.breakdown == approx(
        {"energy": 40, "materials": 100, "batches": 25, "products": -300, "holding": 10}
    )


def test_kondilis_network_gives_the_published_optimum():
    site = tiny_site("""
    stores:
      feed_a: {initial: 200 kg}
      feed_b: {initial: 200 kg}
      feed_c: {initial: 200 kg}
      hot_a: &intermediate {unit: kg, price: -1 EUR/kg}
      ab: *intermediate
      bc: *intermediate
      impure_e: *intermediate
      product_1: &product {unit: kg, price: 10 EUR/kg}
      product_2: *product
    batches:
      heater: {size: 0 .. 100 kg, duration: 1 h, takes: {feed_a: 1}, makes: {hot_a: 1}, power: 0 kW}
      reactor_1: &reactor
        size: 0 .. 80 kg
        power: 0 kW
        recipes:
          first: {duration: 2 h, takes: {feed_b: 0.5, feed_c: 0.5}, makes: {bc: 1}}
          second: {duration: 2 h, takes: {hot_a: 0.4, bc: 0.6}, makes: {product_1: 0.4, ab: 0.6}}
          third: {duration: 1 h, takes: {feed_c: 0.2, ab: 0.8}, makes: {impure_e: 1}}
      reactor_2: {<<: *reactor, size: 0 .. 50 kg}
      still:
        size: 0 .. 200 kg
        duration: 2 h
        takes: {impure_e: 1}
        makes: {product_2: {amount: 0.9, after: 1 h}, ab: 0.1}
        power: 0 kW
    """)
    assert plan_of(site, [0] * 10).cost == approx(-2744.375)


@pytest.mark.parametrize(
    ("asset", "key", "values", "rule"),
    [
        ("caster", "batch", [0, 0, 1, 1, 1, 1], "melt does not hold what a batch takes"),
        ("caster", "batch", [0, 0, 0, 0, 1, 1], "melt piles up"),
        ("furnace", "size", [6] * 6, "outside its range of sizes"),
        ("furnace", "recipe", [2] * 6, "a recipe that it does not have"),
    ],
)
def test_the_verifier_refuses_a_broken_plan(asset, key, values, rule):
    site = tiny_site(CHAIN)
    setpoints = plan_of(site, PRICES).setpoints()
    setpoints["caster"].update(recipe=np.ones(6), size=np.full(6, 5.0))
    setpoints[asset][key] = np.array(values, float)
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, PRICES), setpoints, {})


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ("takes={cly: 1}", "did you mean 'clay'"),
        ("makes={bricks: {amount: 1, after: 3 h}}", "later than the batch's end"),
        ("power=3 t", "does not fit; give it in kW or in kW/t"),
        ("duration=null", "the key 'duration' is missing"),
    ],
)
def test_mistakes_are_named(slip, cause):
    with pytest.raises(InputError, match=cause):
        tiny_site(KILN, f"batches.kiln.{slip}")


@pytest.mark.parametrize("pausable", ["false", "true"])
def test_a_batch_in_progress_is_carried_across_plans_and_a_restart(pausable, tmp_path):
    site = loop_site(KILN, f"batches.kiln.pausable={pausable}", "control.every=30 min", prices=[1, 1, 5])
    loop = Loop(site, database=tmp_path / "history.db").run(40 * MINUTE)
    loop.restart(down=5 * MINUTE)
    loop.run(5.25 * HOUR)
    assert loop.tasks() == [("kiln", "kiln", 0, 2)]
    assert loop.faults() == []


def test_a_late_batch_shifts_what_follows():
    # The old plan would start the caster at 01:00, with nothing to cast.
    loop = Loop(loop_site(CHAIN, "control.every=3 h", prices=[1, 1, 2, 5])).run(30 * MINUTE)
    loop.plant.stall("furnace", 20 * MINUTE)
    loop.run(5.5 * HOUR, tick=10 * MINUTE)
    assert loop.tasks() == [("furnace", "furnace", 0, 1.333), ("caster", "caster", 2, 3)]
    assert loop.faults() == []


@pytest.mark.parametrize("seed", range(12))
def test_random_batch_sites_get_a_plan_from_any_moment_whose_objective_is_its_bill(seed):
    dice = np.random.default_rng(seed)
    settings = [
        "stores.ingots={capacity: 20 t, price: 9 EUR/t}",
        f"stores.melt={dice.choice(['{capacity: 6 t}', '{unit: t, storable: false}'])}",
    ]
    for unit in ("furnace", "caster"):
        choices = {
            "duration": ["45 min", "1 h", "150 min"],
            "pausable": ["true", "false"],
            "units": [1, 2],
            "standby_power": ["0 kW", "1 kW"],
            "power": ["[3 kW, 1 kW/t]", "2 kW + 1 kW/t"],
        }
        settings += [f"batches.{unit}.{key}={dice.choice(values)}" for key, values in choices.items()]
    site, prices = tiny_site(CHAIN, *settings), dice.uniform(-0.5, 2, 9).round(2).tolist()
    first = plan_of(site, prices)
    assert first.cost == approx(first.objective, abs=1e-4)
    # Follow that plan to some moment, and plan again from there at other prices.
    moment = MONDAY + float(dice.choice([1, 2, 2.5, 3.25])) * HOUR
    grid = TimeGrid(np.append(np.arange(MONDAY, moment, HOUR), moment))
    states = site.advance(site.snapshot(grid), first.setpoints_on(grid)).states
    snapshot = replace(snapshot_of(site, prices[::-1], moment), states=states)
    again = make_plan(site, snapshot, until_gap(0))
    assert again.cost == approx(again.objective, abs=1e-4)
