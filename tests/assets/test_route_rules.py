"""Windows, materials, power and changeovers of routes, each on a case that is solved by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ehms.assets.route.calendar import Calendar
from ehms.errors import InputError
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import DAY, HOUR, iso
from ehms.series.grid import TimeGrid
from tests.sites import MONDAY, expected, plan_of, snapshot_of, tasks, tiny_site, told

LINE = """
control: {horizon: 6 h}
routes:
  shop:
    stages:
      pack: {units: [line], power: 10 kW}
    orders:
      1: {durations: {pack: 2 h}}
"""
ROUTE, PACK, ORDERS = "routes.shop", "routes.shop.stages.pack", "routes.shop.orders"
# Two hours in a row cost 3, 6, 7, 8 and 11 from each start.
PRICES = [1, 2, 4, 3, 5, 6]
FRIDAY = MONDAY + 4 * DAY


def planned(*overrides, text=LINE, prices=PRICES):
    return plan_of(tiny_site(text, *overrides), prices)


def starts(plan):
    return [start for *_, start in tasks(plan)]


def after(site, plan, hours, prices):
    """A plan from a later moment, up to which the first was followed."""
    grid = TimeGrid.spanning(MONDAY, MONDAY + hours * HOUR, HOUR, site.zone)
    states = site.advance(site.snapshot(grid), plan.setpoints_on(grid)).states
    return lambda **changes: plan_of(site, prices, grid.end, states={**states, **changes})


@pytest.mark.parametrize(
    ("settings", "start"),
    [
        ([], 0),
        ([f"{ROUTE}.window=02:00 .. 06:00"], 2),
        ([f"{PACK}.window=00:30 .. 06:00"], 1),
        ([f"{PACK}.window=[00:00 .. 01:00, 03:00 .. 05:00]"], 3),
        (["shifts={early: 01:00 .. 02:00, late: 02:00 .. 03:00}", f"{PACK}.window=[early, late]"], 1),
        ([f"{ROUTE}.window=00:00 .. 02:00", f"{PACK}.window=04:00 .. 06:00"], 4),
        (
            [
                f"{PACK}.window=04:00 .. 06:00",
                f"{PACK}.units={{line: {{}}, new: {{window: 02:00 .. 04:00}}}}",
            ],
            2,
        ),
    ],
)
def test_an_order_fits_in_its_units_window(settings, start):
    assert starts(planned(*settings)) == [start]


BREAK = (f"{PACK}.window=[00:00 .. 01:00, 03:00 .. 05:00]", f"{PACK}.pausable=true")


def test_a_pausable_order_rests_over_a_break_and_a_new_plan_carries_it_on():
    site = tiny_site(LINE, *BREAK)
    plan = plan_of(site, PRICES)
    assert (expected(plan, "shop", "power"), plan.cost) == ([10, 0, 0, 10, 0, 0], approx(10 + 30))
    assert told(plan, "shop", "line_on") == [True, False, False, True, True, False]
    assert expected(after(site, plan, 2, [1] * 4)(), "shop", "power") == [0, 10, 0, 0]


@pytest.mark.parametrize(
    ("settings", "setpoints", "rule"),
    [
        ([f"{PACK}.window=01:00 .. 04:00"], {"line": [1] * 6}, "does not fit in its window"),
        ([f"{PACK}.window=01:00 .. 04:00"], {"line": [0, 0, 0, 1, 1, 1]}, "does not fit in its window"),
        (BREAK, {"line_on": [1] * 6}, "works outside its window"),
    ],
)
def test_the_verifier_refuses_work_outside_a_window(settings, setpoints, rule):
    site = tiny_site(LINE, *settings)
    wrong = plan_of(site, PRICES).setpoints()
    wrong["shop"] |= {name: np.array(values, float) for name, values in setpoints.items()}
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, PRICES), wrong, {})


def test_the_verifier_reads_a_window_for_itself(monkeypatch):
    monkeypatch.setattr(Calendar, "spans", lambda *_: (np.zeros(1), np.full(1, np.inf)))
    with pytest.raises(VerificationError, match="line works outside its window"):
        planned(f"{PACK}.window=02:00 .. 06:00")


@pytest.mark.parametrize(
    ("pausable", "cause"),
    [
        (False, "fits in no window of 'pack'"),
        (True, "takes longer than the horizon on 'pack', with its pauses"),
    ],
)
def test_an_order_that_no_plan_can_start_is_reported_and_a_message_with_one_is_refused(pausable, cause):
    settings = [f"{PACK}.window=01:00 .. 02:30", f"{PACK}.pausable={pausable}", f"{ORDERS}.1.due=2026-07-01"]
    site = tiny_site(LINE, *settings)
    assert [short.rule for short in plan_of(site, PRICES).shortfalls] == [f"order 1 {cause}"]
    assert list(site.assets["shop"].warnings(MONDAY)) == [(("orders", "1"), cause)]
    with pytest.raises(InputError, match=f"orders.2: {cause}"):
        site.notified(MONDAY, {}, "orders/shop", {"orders": {"2": {"durations": {"pack": "2 h"}}}})
    assert site.notified(MONDAY, {}, "orders/shop", {"orders": {"2": {"durations": {"pack": "1 h"}}}})


def test_an_order_that_fits_in_no_window_delays_no_other():
    orders = [f"{ORDERS}.{n}={{durations: {{pack: {n} h}}, due: 2026-06-01T20:00}}" for n in (1, 30)]
    plan = planned(*orders, f"{PACK}.window=00:00 .. 22:00")
    assert [s.rule for s in plan.shortfalls if s.rank == "production"] == [
        "order 30 fits in no window of 'pack'"
    ]


def test_a_group_must_fit_in_one_window_as_a_whole():
    orders = [f"{ORDERS}.{n}={{group: G, durations: {{pack: 2 h}}}}" for n in (1, 2)]
    plan = planned(*orders, f"{PACK}.unbroken=true", f"{PACK}.window=01:00 .. 04:00")
    assert "order 2 is in the group 'G', which fits in no window of 'pack'" in [
        s.rule for s in plan.shortfalls
    ]
    assert starts(planned(*orders, f"{PACK}.unbroken=true", f"{PACK}.window=01:00 .. 06:00")) == [1, 3]


@pytest.mark.parametrize(
    ("horizon", "seen", "due"),
    [
        ("24 h", FRIDAY, "2026-06-06T00:00"),
        ("24 h", FRIDAY + 20 * HOUR, "2026-06-08T20:00"),  # the weekend does not count
        ("6 h", MONDAY + 21 * HOUR, "2026-06-02T14:00"),  # it cannot be finished before 08:00
    ],
)
def test_the_assumed_due_time_allows_for_the_windows(horizon, seen, due):
    site = tiny_site(LINE, f"{ROUTE}.window=mon-fri 06:00 .. 22:00", f"control.horizon={horizon}")
    assert iso(site.assets["shop"].state(site.at_moment(seen, {})).orders[1].due).startswith(due)


def test_what_is_due_after_the_weekend_is_made_before_it():
    # On Monday one order can be packed by 02:00, so two are packed on Friday, whatever the price.
    orders = [f"{ORDERS}.{n}={{durations: {{pack: 2 h}}, due: 2026-06-08T02:00}}" for n in (1, 2, 3)]
    assert starts(plan_of(tiny_site(LINE, *orders), PRICES, FRIDAY)) == []
    plan = plan_of(tiny_site(LINE, *orders, f"{ROUTE}.window=mon-fri 00:00 .. 06:00"), PRICES, FRIDAY)
    assert (starts(plan), plan.shortfalls) == ([0, 2], [])


def test_a_stage_is_done_in_time_for_the_window_of_the_next():
    # Packing takes Monday's first two hours, so the hour of filling cannot wait for Monday.
    stages = "{fill: {units: [filler], power: 1 kW}, pack: {units: [line], power: 1 kW}}"
    order = f"{ORDERS}.1={{durations: {{fill: 1 h, pack: 2 h}}, due: 2026-06-08T02:00}}"
    site = tiny_site(LINE, f"{ROUTE}.stages={stages}", order, f"{ROUTE}.window=mon-fri 00:00 .. 06:00")
    snapshot = snapshot_of(site, PRICES, FRIDAY)
    assert (
        site.assets["shop"].backlog(snapshot).may_wait(FRIDAY + 3 * DAY + 2 * HOUR, snapshot.grid.ends)[-1]
        == 0
    )


def test_a_delay_that_the_windows_cause_is_reported_at_once():
    orders = [f"{ORDERS}.{n}={{durations: {{pack: 2 h}}, due: 2026-06-07T00:00}}" for n in (1, 2)]
    plan = plan_of(tiny_site(LINE, *orders, f"{ROUTE}.window=mon-fri 00:00 .. 02:00"), PRICES, FRIDAY)
    assert ("will be late for 2026-06-07 00:00", 26) in [(s.rule, s.amount) for s in plan.shortfalls]


@pytest.mark.parametrize(
    ("settings", "kw"),
    [
        ([f"{PACK}.standby_power=2 kW", f"{ORDERS}.1.durations.pack=90 min"], [10, 6, 2, 2, 2, 2]),
        ([f"{ORDERS}.1.power={{pack: 30 kW}}"], [30, 30, 0, 0, 0, 0]),
        (
            [f"{ORDERS}.1={{size: 3 t, durations: {{pack: 1.5 t/h}}, power: {{line: 1 kW + 4 kWh/t}}}}"],
            [7, 7, 0, 0, 0, 0],
        ),
        (
            [f"{ROUTE}.products.jam={{durations: {{pack: 1 h + 30 min/t}}, power: {{pack: 2 kW/t}}}}",
             f"{ORDERS}.1={{product: jam, size: 4000 kg}}"],
            [8, 8, 8, 0, 0, 0],
        ),
    ],
)  # fmt: skip
def test_power_and_duration_follow_the_order(settings, kw):
    plan = planned(*settings)
    assert expected(plan, "shop", "power") == approx(kw)
    assert plan.objective == approx(np.dot(kw, PRICES))


def test_the_order_that_draws_more_gets_the_cheaper_hours():
    for hungry, first in ((1, "order 1"), (2, "order 2")):
        plan = planned(f"{ORDERS}.2={{durations: {{pack: 2 h}}}}", f"{ORDERS}.{hungry}.power={{pack: 11 kW}}")
        assert tasks(plan)[0] == ("line", first, 0)


DAIRY = """
control: {horizon: 6 h}
stores:
  milk: {capacity: 10 t, initial: 0 t}
  cartons: {unit: t}
processes:
  intake: {rate: 0 .. 2 t/h, makes: {milk: 1}, power: 0 kW}
routes:
  shop:
    stages:
      pack: {units: [line], power: 10 kW, takes: {milk: 1}, makes: {cartons: 0.5}}
    orders:
      1: {size: 4 t, durations: {pack: 2 h}}
"""


@pytest.mark.parametrize(
    ("settings", "start", "cartons"),
    [
        ([], 2, [0, 0, 0, 0, 2, 2]),  # all its milk must be there when it starts
        ([f"{PACK}.continuous=true"], 0, [1, 2, 2, 2, 2, 2]),
        ([f"{PACK}.takes.milk=3 t/h"], 1, [0, 0, 0, 2, 2, 2]),
        ([f"{PACK}.takes.milk=4 t + 1"], 4, [0, 0, 0, 0, 0, 2]),
        ([f"{ROUTE}.products.cream.takes.milk=1.5", f"{ORDERS}.1.product=cream"], 3, [0, 0, 0, 0, 0, 2]),
    ],
)
def test_an_order_waits_for_its_material_and_yields_its_product(settings, start, cartons):
    plan = planned(*settings, text=DAIRY)
    assert (starts(plan), expected(plan, "cartons")) == ([start], approx(cartons))
    assert plan.tasks[0].size == 4


def test_a_product_takes_at_the_first_stage_and_makes_at_the_last_unless_it_names_another():
    text = """
    control: {horizon: 4 h}
    stores: {milk: {initial: 9 t}, foil: {initial: 9 kg}, cups: {unit: pcs}}
    routes:
      shop:
        stages: {fill: {units: [filler], power: 1 kW}, pack: {units: [line], power: 1 kW}}
        products:
          cup:
            durations: {fill: 1 h, pack: 1 h}
            takes: {milk: 1, line: {foil: 2 kg/t}}
            makes: {cups: 5 pcs/t}
        orders: {1: {product: cup, size: 3 t}}
    """
    plan = planned(text=text, prices=[1, 2, 3, 4])
    levels = [expected(plan, store) for store in ("milk", "foil", "cups")]
    assert levels == [[6, 6, 6, 6], [9, 3, 3, 3], [0, 0, 15, 15]]


def test_a_carrier_flows_evenly_and_is_paid_for():
    gas = "carriers.gas={price: {unit: EUR/kWh, daily: [9, 9, 9, 1, 1, 9" + ", 9" * 18 + "]}}"
    plan = planned(gas, f"{PACK}.takes={{gas: 5 kW + 10 kWh}}")
    assert (starts(plan), expected(plan, "gas", "bought")) == ([3], approx([0, 0, 0, 10, 10, 0]))
    assert plan.cost == approx(80 + 20)


def test_two_units_share_one_operator():
    two = (f"{PACK}.units=[a, b]", f"{ORDERS}.2={{durations: {{pack: 2 h}}}}", "crews.packers.people=1")
    assert starts(planned(*two)) == [0, 0]
    assert starts(planned(*two, f"{PACK}.crew={{packers: 1}}")) == [0, 2]


@pytest.mark.parametrize("grouped", [False, True])
def test_an_order_in_progress_whose_material_runs_out_still_leaves_a_plan(grouped):
    group = [f"{PACK}.unbroken=true", f"{ORDERS}.1.group=G"]
    group.append(f"{ORDERS}.2={{group: G, size: 2 t, durations: {{pack: 1 h}}}}")
    tank = ("processes={}", "stores.milk.initial=6 t", f"{PACK}.continuous=true")
    site = tiny_site(DAIRY, *tank, *group * grouped)
    again = after(site, plan_of(site, PRICES), 1, [1] * 4)(milk={"level": 0.5})
    assert expected(again, "shop", "power") == [10, 10 * grouped, 0, 0]
    assert [(s.name, s.amount) for s in again.shortfalls] == [("milk", approx(2 if grouped else 1.5))]


def test_a_lot_that_is_ready_within_a_step_outlasts_a_new_plan():
    site = tiny_site(DAIRY, "stores.milk.initial=4 t", f"{ORDERS}.1.durations.pack=70 min")
    assert expected(after(site, plan_of(site, PRICES), 1.5, [1] * 3)(), "cartons") == [0, 2, 2]


MOULDS = """
control: {horizon: 6 h}
routes:
  shop:
    stages:
      pack:
        units: [line]
        power: 10 kW
        initial_product: white
        changeovers:
          - {from: white, to: grey}
          - {from: black, time: 2 h, power: 1 kW}
          - {time: 30 min, power: 4 kW, cost: 5 EUR}
    products:
      white: {durations: {pack: 1 h}}
      grey: {durations: {pack: 1 h}}
      black: {durations: {pack: 1 h}}
    orders: {1: {product: black}, 2: {product: grey}, 3: {product: white}}
"""
RISING = [1, 2, 3, 4, 5, 6]


def names(plan):
    return [(name, start) for _, name, start in tasks(plan)]


def test_the_orders_run_from_light_to_dark_and_the_changeover_is_commanded():
    plan = planned(text=MOULDS, prices=RISING)
    assert names(plan) == [
        ("order 3 (white)", 0),
        ("order 2 (grey)", 1),
        ("changeover from grey to black", 2),
        ("order 1 (black)", 3),
    ]
    assert told(plan, "shop", "line_product") == [1, 2, 3, 3, 3, 3]
    assert told(plan, "shop", "line") == [3, 2, 2, 1, 1, 1]
    assert (plan.cost, plan.objective) == approx((10 + 20 + 2 * 3 + 5 + 40,) * 2)
    assert plan.breakdown["changeovers"] == 5


def test_the_set_up_at_the_start_decides_the_sequence():
    plan = planned(f"{PACK}.initial_product=black", text=MOULDS, prices=RISING)
    assert names(plan) == [
        ("order 1 (black)", 0),
        ("changeover from black to white", 1),
        ("order 3 (white)", 3),
        ("order 2 (grey)", 4),
    ]


def test_an_unknown_set_up_is_given_the_longest_changeover():
    plan = planned(
        f"{PACK}.initial_product=null", f"{ORDERS}={{1: {{product: grey}}}}", text=MOULDS, prices=RISING
    )
    assert names(plan) == [("changeover to grey", 0), ("order 1 (grey)", 2)]


def test_no_changeover_is_made_without_an_order_even_if_it_would_be_a_short_cut_or_earn_money():
    settings = [
        f"{PACK}.changeovers=[{{from: white, to: black, time: 2 h, power: 1 kW}},"
        " {to: white, time: 1 h, power: 50 kW}]"
    ]
    plan = planned(
        *settings, f"{ORDERS}={{1: {{product: black}}}}", text=MOULDS, prices=[-1, -1, -2, -1, -1, -1]
    )
    assert names(plan) == [("changeover from white to black", 0), ("order 1 (black)", 2)]


def test_each_unit_keeps_to_the_product_that_it_is_set_up_for():
    units = f"{PACK}.units={{a: {{initial_product: black}}, b: {{}}}}"
    plan = planned(units, text=MOULDS, prices=RISING)
    assert sorted(tasks(plan)) == [
        ("a", "order 1 (black)", 0),
        ("b", "order 2 (grey)", 1),
        ("b", "order 3 (white)", 0),
    ]


def test_a_changeover_is_made_before_a_break_if_the_order_needs_the_whole_next_window():
    order = f"{ORDERS}={{1: {{product: black, durations: {{pack: 2 h}}}}}}"
    plan = planned(order, f"{PACK}.window=[01:00 .. 02:00, 04:00 .. 06:00]", text=MOULDS, prices=RISING)
    assert names(plan) == [("changeover from white to black", 1), ("order 1 (black)", 4)]


def test_a_changeover_waits_for_its_material_and_its_crew():
    rule = f"{PACK}.changeovers=[{{time: 1 h, takes: {{soap: 4 kg}}, crew: {{setters: 1}}}}]"
    soap = (
        "stores.soap={capacity: 9 kg, initial: 0 kg}",
        "processes.mixer={makes: {soap: 2 kg/h}, power: 0 kW}",
    )
    for people, start in (("1", 1), ("{03:00 .. 06:00: 1}", 3)):
        settings = [rule, *soap, f"crews.setters.people={people}", f"{ORDERS}={{1: {{product: black}}}}"]
        assert starts(planned(*settings, text=MOULDS, prices=RISING)) == [start, start + 1]


def test_a_new_plan_carries_on_a_changeover_and_keeps_the_set_up():
    site = tiny_site(MOULDS, f"{PACK}.initial_product=black", f"{ORDERS}={{1: {{product: grey}}}}")
    first = plan_of(site, RISING)
    during = after(site, first, 0.5, [9, 9, 1, 1, 9, 9])()
    assert (expected(during, "shop", "power"), during.objective) == ([1, 1, 0, 10, 0, 0], approx(during.cost))
    assert names(after(site, first, 2, [9, 1, 2])()) == [("order 1 (grey)", 1)]


@pytest.mark.parametrize(
    ("products", "rule"),
    [
        ([1, 2, 2, 2, 2, 2], "is not set up for order 1"),
        ([1, 2, 2, 3, 3, 3], "starts before it is free"),
        ([1, 2, 3, 3, 3, 7], "is told product 7"),
        ([1, 2, 3, 3, 3, 1], "changes over outside its window"),
    ],
)
def test_the_verifier_refuses_a_wrong_set_up(products, rule):
    site = tiny_site(MOULDS, f"{ROUTE}.window=00:00 .. 06:00")
    wrong = plan_of(site, RISING).setpoints()
    wrong["shop"]["line_product"] = np.array(products, float)
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, RISING), wrong, {})


def test_a_state_from_before_the_route_had_products_still_gets_a_plan():
    # Order 9 has no product, so it runs on any set-up, but not during a changeover.
    order = {"number": 9, "durations": {"line": 3600}, "due": MONDAY + HOUR, "ready": 0, "stage": 0}
    stored = {
        "orders": {"9": order},
        "units": {"line": {"number": 8, "job": None, "free": 0}},
        "finished": [2, 3],
    }
    plan = plan_of(tiny_site(MOULDS), RISING, states={"shop": stored})
    assert names(plan) == [("order 9", 0), ("changeover from white to black", 1), ("order 1 (black)", 2)]


def test_a_stored_order_keeps_its_size_when_the_site_file_changes_the_unit():
    before, edited = tiny_site(DAIRY), tiny_site(DAIRY, f"{ROUTE}.max_size=5000 kg")
    states = {"shop": before.assets["shop"].state(before.at_moment(MONDAY, {})).model_dump(mode="json")}
    assert (
        edited.assets["shop"].state(replace(snapshot_of(edited, PRICES), states=states)).orders[1].size
        == 4000
    )


@pytest.mark.parametrize(
    ("text", "slips", "cause"),
    [
        (LINE, [f"{ROUTE}.window=mon-fry"], r"shop\.window.*did you mean 'fri'"),
        (
            LINE,
            [f"{PACK}.units={{line: {{takes: {{oil: 1 t}}}}}}"],
            r"line\.takes\.oil.*there is no .* 'oil'",
        ),
        (LINE, [f"{ORDERS}.1.durations.pack=2 h/t"], "the route needs a 'max_size'"),
        (LINE, [f"{ORDERS}.1.durations.pack=0 h"], "must be more than zero"),
        (LINE, [f"{ORDERS}.1.power={{pack: 3 t}}"], "is no power"),
        (LINE, [f"{PACK}.changeovers=[{{time: 1 h}}]"], "needs the route's 'products'"),
        (DAIRY, [f"{ORDERS}.2={{durations: {{pack: 1 h}}}}"], r"orders\.2.*the key 'size' is missing"),
        (
            DAIRY,
            [f"{ORDERS}.2={{size: 3 m3, durations: {{pack: 1 h}}}}"],
            r"2\.size.*cannot be converted to t",
        ),
        (DAIRY, [f"{ORDERS}.1.size=4"], "needs a unit"),
        (DAIRY, [f"{ROUTE}.max_size=3 t"], "more than the route's 'max_size' of 3 t"),
        (DAIRY, [f"{PACK}.takes.milk=3 kW"], r"does not fit; give it in t or t/h"),
        (DAIRY, [f"{ROUTE}.products.a.takes={{pak: {{milk: 1}}}}"], "did you mean 'pack'"),
        (MOULDS, [f"{ORDERS}.1.product=blak"], "did you mean 'black'"),
        (
            MOULDS,
            [f"{ORDERS}.1={{durations: {{pack: 1 h}}}}"],
            "'product' is missing, as 'line' has changeovers",
        ),
        (MOULDS, [f"{PACK}.changeovers=[{{from: gray}}]"], r"changeovers.*from.*did you mean 'grey'"),
        (MOULDS, [f"{PACK}.changeovers=[{{from: grey, to: grey}}]"], "give a 'setup'"),
        (MOULDS, [f"{PACK}.changeovers=[{{power: 1 kW}}]"], "no effect without a 'time'"),
        (MOULDS, [f"{PACK}.changeovers=[{{time: 1 h}}, {{to: grey}}]"], "is never used"),
        (MOULDS, [f"{PACK}.changeovers=[]"], "only with 'changeovers'"),
        (MOULDS, [f"{PACK}.unbroken=true"], r"changeovers.*not possible on an unbroken stage"),
    ],
)
def test_mistakes_are_named(text, slips, cause):
    with pytest.raises(InputError, match=cause):
        tiny_site(text, *slips)


def test_a_message_with_an_order_above_the_largest_size_is_refused():
    order = {"orders": {"2": {"size": "5 t", "durations": {"pack": "1 h"}}}}
    with pytest.raises(InputError, match=r"orders\.2\.size: .* 4 t, which by default is that of its largest"):
        tiny_site(DAIRY).notified(MONDAY, {}, "orders/shop", order)
    assert tiny_site(DAIRY, f"{ROUTE}.max_size=5 t").notified(MONDAY, {}, "orders/shop", order)


def test_a_lot_cannot_be_taken_before_an_order_in_progress_has_made_it():
    # The last order yields 2 t in each hour, so the oven's 4 t are there at 02:00 and no sooner.
    oven = "batches.oven={duration: 1 h, takes: {cartons: 4 t}, makes: {cake: 1 t}, power: 1 kW}"
    stores = ("stores.milk.initial=4 t", "stores.cake={produce: 1 t by 2026-06-01T04:00}")
    site = tiny_site(DAIRY, oven, *stores, f"{PACK}.makes.cartons=2 t/h")
    again = after(site, plan_of(site, PRICES), 1, [1, 2, 3])()
    assert tasks(again)[1:] == [("oven", "oven", 1)]


def test_a_changeover_that_fits_in_no_window_is_warned_of():
    route = tiny_site(MOULDS, f"{ROUTE}.window=00:00 .. 01:00").assets["shop"]
    cause = "a changeover of 120 min fits in no window of 'line'"
    assert list(route.warnings(MONDAY)) == [(("stages", "pack"), cause)]
