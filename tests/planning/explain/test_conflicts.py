import pytest

from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.milp.deadline import Deadline
from ehms.planning.explain.conflicts import explain
from ehms.planning.explain.relaxations import rule_relaxations
from ehms.planning.explain.trials import Trials
from ehms.series.clock import DAY
from tests.feeder.test_planning import FEEDER, MILL
from tests.sites import AMPLE_SECONDS, MONDAY, plan_of, snapshot_of, tiny_site

LINE = """
stores:
  dried: {unit: t, capacity: 50 t}
  flour: {produce: 25 t per day}
processes:
  dryer: {rate: 0.5 .. 1.33 t/h, makes: {dried: 1}, power: 10 kWh/t}
  grinder: {rate: 0 .. 5 t/h, takes: {dried: 1.25}, makes: {flour: 1}, power: 1 kWh/t}
"""


def explained(*settings, text=LINE, **fields):
    site, prices = tiny_site(text, *settings), [1] * 24
    (found,) = explain(
        site, snapshot_of(site, prices, **fields), plan_of(site, prices, **fields), seconds=AMPLE_SECONDS
    )
    return found


def test_a_window_that_is_too_short():
    found = explained("processes.dryer.window=06:00 .. 22:00")
    assert found.text.startswith("25 t of flour needs 23.5 h of dryer time; its window allows 16 h.")
    assert found.changes == [
        "change stores.flour.produce from 25 t per day to 17 t per day",
        "change processes.dryer.rate from 0.5 .. 1.33 t/h to 0.5 .. 1.96 t/h",
        "widen processes.dryer.window",
    ]
    assert not any("grinder" in rule for rule in found.rules)


@pytest.mark.parametrize(
    ("window", "place", "change"),
    [
        ("mon-fri 06:00 .. 14:00", "", "mon-fri 06:00 .. 14:00 to mon-fri 06:00 .. 17:00"),
        ("14:00 .. 23:00", "", "14:00 .. 23:00 to 12:00 .. 23:00"),
        ("22:00 .. 6:00", "", "22:00 .. 6:00 to 22:00 .. 09:00"),
        ('[sun, "mon 06:00 .. 14:00"]', ".1", "mon 06:00 .. 14:00 to mon 06:00 .. 17:00"),
    ],
)
def test_a_window_is_widened_by_the_fewest_steps(window, place, change):
    """14 t need 10.5 h of the dryer."""
    found = explained(f"processes.dryer.window={window}", "stores.flour.produce=11.2 t per day")
    assert [c for c in found.changes if "window" in c] == [
        f"change processes.dryer.window{place} from {change}"
    ]


def test_a_maximum_is_raised_though_four_times_it_would_pass_the_capacity():
    text = """
    stores: {tank: {capacity: 100 t, max: 40 t, min: 5 t, initial: 20 t, final: 5 t, demand: 3 t/h}}
    processes: {pump: {rate: 0 .. 20 t/h, makes: {tank: 1}, power: 1 kWh/t, window: "00:00 .. 08:00"}}
    """
    site, prices = tiny_site(text), [1] * 24
    found = explain(site, snapshot_of(site, prices), plan_of(site, prices), seconds=AMPLE_SECONDS)
    assert "change stores.tank.max from 40 t to 53 t" in found[0].changes  # 5 t, and 16 h of demand


def test_a_late_order_gets_the_first_date_that_can_be_kept():
    text = """
    routes:
      shop:
        stages: {oven: {units: [o], power: 1 kW}}
        orders:
          1: {durations: {oven: 4 h}, due: 2026-06-01T04:00}
          2: {durations: {oven: 5 h}, due: 2026-06-01T07:00}
    """
    (late,) = plan_of(tiny_site(text), [1] * 24).shortfalls
    assert (late.start, late.end) == ("2026-06-01T07:00:00+00:00", "2026-06-01T09:00:00+00:00")
    advice = "change routes.shop.orders.2.due from 2026-06-01T07:00 to 2026-06-01T09:00"
    assert explained(text=text).changes[0] == advice


def test_the_utilitys_limit_and_the_least_that_would_do():
    found = explained(limits=(Limit("a7", MONDAY, MONDAY + DAY, 10),))
    assert "change the utility's limit 'a7' from 10 kW to 14.1 kW" in found.changes


def test_an_override():
    found = explained(overrides=(Override("o", "off", "dryer", MONDAY + DAY / 2, "Ana"),))
    assert "the hold on dryer (off until 2026-06-01 12:00, asked by Ana)" in found.rules


def test_two_rules_that_help_only_together():
    closed = "window=2020-01-01"
    found = explained(f"processes.dryer.{closed}", f"processes.grinder.{closed}")
    assert "ease processes.grinder.window and processes.dryer.window together" in found.text.replace(
        "dryer.window and processes.grinder", "grinder.window and processes.dryer"
    )


def test_a_conflict_that_only_whole_runs_show():
    text = """
    stores: {parts: {capacity: 2 t, produce: 1 t per day}}
    processes: {press: {rate: 1 t/h, makes: {parts: 1}, power: 1 kW, min_run: 3 h, window: "00:00 .. 12:00"}}
    """
    assert "change processes.press.min_run from 3 h to 2 h" in explained(text=text).changes


def test_the_change_is_the_least_that_whole_runs_need():
    # The relaxation gets by with 2.5 t of room. A run of three whole hours makes 3 t.
    text = """
    stores: {parts: {capacity: 2 t, produce: 2.5 t per day}}
    processes: {press: {rate: 1 t/h, makes: {parts: 1}, power: 1 kW}}
    """
    assert "change stores.parts.capacity from 2 t to 3 t" in explained(text=text).changes


def test_a_change_that_helps_in_part_says_what_it_leaves():
    # Four times the rate makes 4 t in the hour, and no other rule is written.
    text = """
    stores: {parts: {unit: t, demand: 9 t/h, capacity: 0 t}}
    processes: {press: {rate: 0 .. 1 t/h, makes: {parts: 1}, power: 1 kW}}
    """
    assert "in part to change processes.press.rate from 0 .. 1 t/h to 0 .. 4 t/h (which leaves 5 t/h)" in (
        explained(text=text).text
    )


def test_a_gain_that_needs_no_change_is_no_advice():
    """The plan is poor, so any further search does better, whatever rule is relaxed."""
    site, prices = tiny_site(LINE, "tariff.connection_limit=500 kW"), [1] * 24
    poor = plan_of(site, prices, overrides=(Override("o", "off", "dryer", MONDAY + DAY, "Ana"),))
    trials = Trials(site, snapshot_of(site, prices), poor, ("flour", "production"), Deadline(AMPLE_SECONDS))
    (way,) = (way for way in rule_relaxations(site, trials.snapshot) if "connection" in way.label)
    assert trials.outcome({way: 1}) is None


def test_a_feeders_voltage_band():
    # 6 MW for two hours leave (1 + √(1 - 0.24)) / 2 = 0.9359 pu.
    site = tiny_site(FEEDER + MILL, "stores.flour.produce=12 t by 2026-06-01T02:00")
    (found,) = explain(site, snapshot_of(site, [1, 1]), plan_of(site, [1, 1]), seconds=AMPLE_SECONDS)
    assert "change feeder.limits.voltage from 0.95 .. 1.05 pu to 0.935 .. 1.05 pu" in found.changes


def test_an_order_that_is_overdue_is_not_blamed_on_one_that_it_has_nothing_to_do_with():
    site = tiny_site("""
    stores:
      pig: {unit: t, orders: {a: {amount: 2 t, due: 2026-05-31T23:00, priority: 1}}}
      hen: {unit: t, orders: {b: {amount: 1 t, due: 2026-05-31T23:00, priority: 5}}}
    processes:
      p: {rate: 1 t/h, makes: {pig: 1}, power: 1 kW}
      h: {rate: 1 t/h, makes: {hen: 1}, power: 1 kW}
    """)
    found = explain(site, snapshot_of(site, [1] * 4), plan_of(site, [1] * 4), seconds=AMPLE_SECONDS)
    assert [why.name for why in found] == ["pig"]


def test_an_amount_that_must_fall_to_next_to_nothing_is_no_advice():
    site = tiny_site("""
    stores: {a: {unit: t, orders: {x: {amount: 5 t, due: 2026-06-01T01:00}}}}
    batches: {mixer: {duration: 2 h, makes: {a: 5 t}, power: 1 kW}}
    """)
    (found,) = explain(site, snapshot_of(site, [1] * 4), plan_of(site, [1] * 4), seconds=AMPLE_SECONDS)
    assert found.changes == ["change stores.a.orders.x.due from 2026-06-01T01:00 to 2026-06-01T02:00"]
