"""Orders for stores, in single plans. The mill makes up to 2 t/h at 1 kWh/t, and the hours are priced."""

import random
from itertools import permutations

import numpy as np
import pytest

from ehms.assets.parts.output.allocation import best_sequence
from ehms.assets.parts.output.orders import MOST_OPEN, Order
from ehms.domain.order import OrderTerms
from ehms.errors import InputError
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR, iso, parse_time
from tests.sites import MONDAY, plan_of, snapshot_of, tiny_site, told, until_gap

MILL = """
stores: {flour: {unit: t}}
processes: {mill: {rate: 0 .. 2 t/h, makes: {flour: 1}, power: 1 kWh/t}}
"""
TWO_PRODUCTS = """
stores: {flour: {unit: t}, bran: {unit: t}}
processes:
  mill: {rate: 2 t/h, makes: {flour: 1}, power: 2 kW}
  sifter: {rate: 100 t/h, makes: {bran: 1}, power: 2 kW}
dependencies: [{exclusive: [mill, sifter]}]
"""


def order(amount, hour, priority=3):
    return {"amount": f"{amount} t", "due": iso(MONDAY + hour * HOUR), "priority": priority}


def mill(*overrides, **orders):
    return tiny_site(MILL, f"stores.flour.orders={orders}", *overrides)


def finishes(plan):
    """Each order's id, the hour of its finish, and its minutes of delay."""
    return [(o.id, (parse_time(o.finish) - MONDAY) / HOUR, o.late_minutes) for o in plan.orders]


def late(plan):
    return [(*shortfall.items, shortfall.amount) for shortfall in plan.shortfalls]


@pytest.mark.parametrize(
    ("orders", "rates", "done"),
    [
        ({"a": order(2, 4)}, [0, 0, 0, 2], [("a", 4, 0)]),
        ({"a": order(2, 3)}, [0, 2, 0, 0], [("a", 2, 0)]),
        ({"a": order(2, 1.75)}, [0.5, 2, 0, 0], [("a", 1.75, 0)]),
        ({"b": order(3, 4), "a": order(1, 1)}, [1, 1, 0, 2], [("a", 1, 0), ("b", 4, 0)]),
    ],
)
def test_each_order_is_made_in_the_cheapest_hours_before_it_is_due(orders, rates, done):
    plan = plan_of(mill(**orders), [4, 2, 3, 1])
    assert (told(plan, "mill"), finishes(plan), late(plan)) == (pytest.approx(rates), done, [])


def test_stock_on_hand_fills_no_order():
    assert plan_of(mill("stores.flour.initial=9 t", a=order(2, 4)), [1] * 4).cost == pytest.approx(2)


def test_what_is_made_for_orders_counts_towards_produce():
    plan = plan_of(mill("stores.flour.produce=3 t per day by 04:00", a=order(2, 1)), [4, 2, 3, 1])
    assert told(plan, "mill") == pytest.approx([2, 0, 0, 1])


def test_orders_on_a_dispatch_store_are_served_from_stock():
    site = tiny_site(f"""
        stores:
          silo: {{capacity: 3 t, initial: 3 t, final: 0 t}}
          shipped: {{unlimited: true, orders: {{a: {order(5, 2)}}}}}
        processes:
          mill: {{rate: 0 .. 2 t/h, makes: {{silo: 1}}, power: 1 kWh/t}}
          loading: {{rate: 0 .. 20 t/h, takes: {{silo: 1}}, makes: {{shipped: 1}}, power: 0 kW}}
    """)
    assert told(plan_of(site, [4, 2, 3, 1]), "mill") == pytest.approx([0, 2, 0, 0])


def test_a_late_order_is_finished_as_soon_as_possible_whatever_the_price():
    plan = plan_of(mill(a=order(5, 1)), [1, 9, 9, 1, 1])
    assert told(plan, "mill") == pytest.approx([2, 2, 1, 0, 0])
    assert (finishes(plan), late(plan)) == ([("a", 3, 120)], [("a", 3)])


def test_an_order_that_is_overdue_already_is_made_first():
    plan = plan_of(mill(a=order(2, -5)), [9, 1, 1])
    assert (told(plan, "mill"), finishes(plan)) == ([2, 0, 0], [("a", 1, 360)])


@pytest.mark.parametrize(
    ("urgent", "done", "missed"),
    [
        (order(4, 3, 1), [("low", 1, 0), ("high", 3, 0)], []),
        (order(4, 2, 1), [("high", 2, 0), ("low", 3, 120)], [("low", 2)]),
        (order(4, 2, 3), [("low", 1, 0), ("high", 3, 60)], [("high", 2)]),
    ],
)
def test_a_higher_priority_goes_first_only_if_not_all_can_be_on_time(urgent, done, missed):
    plan = plan_of(mill(low=order(2, 1), high=urgent), [1] * 4)
    assert (finishes(plan), late(plan)) == (done, missed)


@pytest.mark.parametrize(("flour", "bran", "late_one"), [(2, 3, "b"), (5, 4, "f"), (4, 5, "b")])
def test_priority_decides_between_stores_whatever_the_amounts(flour, bran, late_one):
    orders = f"stores.flour.orders.f={order(4, 2, flour)}", f"stores.bran.orders.b={order(100, 2, bran)}"
    plan = plan_of(tiny_site(TWO_PRODUCTS, *orders), [1] * 4)
    assert [(o.id, o.late_minutes) for o in plan.orders if o.late_minutes] == [(late_one, 60)]


@pytest.mark.parametrize(("priority", "mill_rates"), [(2, [2, 2]), (4, [0, 0])])
def test_produce_has_the_default_priority(priority, mill_rates):
    rules = f"stores.flour.orders.f={order(4, 2, priority)}", "stores.bran.produce=200 t per day by 02:00"
    assert told(plan_of(tiny_site(TWO_PRODUCTS, *rules), [1, 1]), "mill") == mill_rates


def test_an_order_beyond_the_horizon_keeps_pace():
    plan = plan_of(mill(a=order(8, 16)), [4, 2, 3, 1])
    assert told(plan, "mill") == pytest.approx([0, 0, 0, 2])
    assert (finishes(plan), plan.orders[0].beyond_plan, late(plan)) == ([("a", 16, 0)], True, [])


def test_an_order_beyond_reach_is_known_to_be_late_from_the_start():
    plan = plan_of(mill(a=order(20, 6)), [4, 2, 3, 1])
    assert told(plan, "mill") == pytest.approx([2] * 4)
    assert (finishes(plan), late(plan)) == ([("a", 10, 240)], [("a", 8)])
    assert plan.orders[0].verdict == "at least 4 h late"


def test_an_urgent_order_beyond_the_horizon_outranks_one_within():
    orders = f"stores.flour.orders.f={order(6, 3, 1)}", f"stores.bran.orders.b={order(100, 2)}"
    plan = plan_of(tiny_site(TWO_PRODUCTS, *orders), [1, 1])
    assert (told(plan, "mill"), late(plan)) == ([2, 2], [("b", 100)])


def chain(amount, hour, *overrides):
    text = f"""
        stores:
          silo: {{capacity: 80 t, initial: 30 t, final: 0 t}}
          shipped: {{unit: t, unlimited: true, orders: {{a: {order(amount, hour)}}}}}
        processes:
          mill: {{rate: 0 .. 2 t/h, makes: {{silo: 1}}, power: 1 kWh/t}}
          loading: {{rate: 0 .. 40 t/h, takes: {{silo: 1}}, makes: {{shipped: 1}}, power: 1 kWh/t}}
    """
    return plan_of(tiny_site(text, *overrides), [1, 1])


SECOND_BAY = "processes.bay={rate: 0 .. 40 t/h, takes: {silo: 1}, makes: {shipped: 1}, power: 1 kWh/t}"
WHEAT = "stores.wheat={capacity: 9 t, initial: 8 t, final: 0 t}", "processes.mill.takes={wheat: 2}"


@pytest.mark.parametrize(
    ("amount", "overrides", "lacking", "hour"),
    [
        (58, (), 0, 14),
        (200, (), 142, 85),
        (200, (SECOND_BAY,), 142, 85),
        (200, ("processes.loading.takes.silo=0.5",), 84, 35),
        (200, ("stores.silo.inflow=1 t/h",), 0, 14),
        (40, WHEAT, 6, None),
    ],
)
def test_the_supply_upstream_limits_an_order_beyond_the_horizon(amount, overrides, lacking, hour):
    plan = chain(amount, 14, *overrides)
    assert [each for _, each in late(plan)] == pytest.approx([lacking] * bool(lacking))
    assert plan.orders[0].finish == (hour and iso(MONDAY + hour * HOUR))


@pytest.mark.parametrize(("amount", "lacking", "hour"), [(24, 0, 18), (40, 16, 28), (40.001, 16.001, 28)])
def test_a_batchs_duration_limits_an_order_beyond_the_horizon(amount, lacking, hour):
    site = tiny_site(f"""
        stores: {{feed: {{unit: t, orders: {{a: {order(amount, 18)}}}}}}}
        batches: {{mixer: {{size: 2 .. 4 t, duration: 3 h, makes: {{feed: 1}}, power: 1 kWh/t}}}}
    """)
    plan = plan_of(site, [1] * 6)
    assert [each for _, each in late(plan)] == pytest.approx([lacking] * bool(lacking))
    assert (plan.cost, finishes(plan)[0][1]) == pytest.approx((8, hour))


@pytest.mark.parametrize(("hour", "missed"), [(8, [("h", 1)]), (9, [])])
def test_a_shared_supply_is_kept_for_an_urgent_order_beyond_the_horizon(hour, missed):
    site = tiny_site(f"""
        stores:
          pig: {{unit: t, orders: {{p: {order(8, hour, 1)}}}}}
          hen: {{unit: t, orders: {{h: {order(1, 3, 5)}}}}}
          raw: {{capacity: 50 t, initial: 0 t}}
        processes:
          grind: {{rate: 0 .. 1 t/h, makes: {{raw: 1}}, power: 1 kWh/t}}
          p: {{rate: 0 .. 10 t/h, takes: {{raw: 1}}, makes: {{pig: 1}}, power: 1 kWh/t}}
          h: {{rate: 0 .. 10 t/h, takes: {{raw: 1}}, makes: {{hen: 1}}, power: 1 kWh/t}}
    """)
    plan = plan_of(site, [1] * 6)
    assert (late(plan), told(plan, "grind")) == (missed, pytest.approx([1] * 6))


def test_an_order_that_its_store_has_no_room_for_has_no_finish():
    plan = plan_of(
        mill("stores.flour={capacity: 10 t, initial: 8 t}", f"stores.flour.orders.a={order(3, 50)}"), [1, 1]
    )
    assert (late(plan), plan.orders[0].verdict) == ([("a", 1)], "no finish in sight")


@pytest.mark.parametrize("seed", range(8))
def test_what_a_longer_plan_can_make_is_never_said_to_be_late(seed):
    dice = random.Random(seed)
    text = f"""
        stores:
          raw: {{capacity: 9 t, initial: {dice.randint(0, 6)} t, final: 0 t}}
          mix: {{capacity: 9 t, initial: {dice.randint(0, 2)} t, final: 0 t}}
          feed: {{unit: t, orders: {{a: {order(99, 9)}}}}}
        processes:
          grind: {{rate: 0 .. {dice.randint(1, 2)} t/h, makes: {{raw: 1}}, power: 1 kWh/t}}
          press: {{rate: 0 .. 3 t/h, takes: {{mix: 1}}, makes: {{feed: 0.8, raw: 0.2}}, power: 1 kWh/t}}
        batches:
          mixer:
            {{size: 1 .. 4 t, duration: {dice.choice([1, 1.5, 3])} h, takes: {{raw: 1}},
             makes: {{mix: 1}}, power: 1 kW}}
    """
    short, long = (plan_of(tiny_site(text), [1] * hours) for hours in (dice.randint(3, 5), 9))
    assert 0 < late(short)[0][1] <= late(long)[0][1] + 1e-6


def test_a_batch_counts_when_it_is_ready():
    site = tiny_site(f"""
        stores: {{bread: {{orders: {{a: {order(3, 3)}, b: {order(3, 5)}}}}}}}
        batches: {{oven: {{duration: 2 h, makes: {{bread: 3 t}}, power: 1 kW}}}}
    """)
    plan = plan_of(site, [5, 2, 2, 1, 1])
    assert (plan.cost, finishes(plan), late(plan)) == (6, [("a", 3, 0), ("b", 5, 0)], [])


def test_the_service_finishes_a_margin_early():
    plan = plan_of(mill(a=order(2, 2)), [2, 1], margin=0.05)
    assert told(plan, "mill") == pytest.approx([0.2, 2])


def test_the_verifier_refuses_a_plan_that_leaves_an_order_late():
    site, idle = mill(a=order(2, 2)), {"mill": {"on": np.zeros(2), "rate": np.zeros(2)}}
    with pytest.raises(VerificationError, match="flour: short of an order of priority 3"):
        verify(site, snapshot_of(site, [1, 1]), idle, {})


@pytest.mark.parametrize(
    ("orders", "cause"),
    [
        ({"a": order(0, 1)}, "stores.flour.orders.a.amount: must be more than zero"),
        ({"a": {**order(1, 1), "amount": "3 m3"}}, "orders.a.amount: .*m3"),
        ({"a": {**order(1, 1), "due": "soon"}}, "orders.a.due: 'soon' is not a time"),
        ({"a": order(1, 1, 6)}, "orders.a.priority: must be less than or equal to 5"),
        ({"a" * 101: order(1, 1)}, "1 to 100 characters"),
    ],
)
def test_a_wrong_order_is_refused_with_its_place(orders, cause):
    with pytest.raises(InputError, match=cause):
        mill(**orders)


def test_an_id_that_looks_like_a_number_keeps_its_digits():
    site = tiny_site(
        MILL, f"stores.flour.orders={{1.10: {order(1, 1)}, 1.1: {order(1, 1)}, 2E3: {order(1, 1)}}}"
    )
    assert list(site.assets["flour"].listed) == ["1.10", "1.1", "2E3"]


def test_a_message_may_give_a_unit_and_only_the_keys_that_change():
    site, states = mill(), {}
    for keys in (order(1, 1, 2), {"amount": 1500, "unit": "kg"}, {"due": iso(MONDAY)}):
        states = site.notified(MONDAY, states, "orders/flour", {"id": "a", **keys})
    assert Order(**states["flour"]["orders"][0]).terms == OrderTerms(1.5, MONDAY, 2)


@pytest.mark.parametrize(
    ("keys", "cause"), [({"due": 1798761600}, "expected a date and time"), ({"unit": "kg"}, "'unit' is kg")]
)
def test_a_message_that_may_be_misread_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        mill().notified(MONDAY, {}, "orders/flour", {"id": "a", **order(1, 1), **keys})


def test_the_open_orders_are_bounded():
    site = mill()
    states = site.notified(
        MONDAY, {}, "orders/flour", {"orders": dict.fromkeys(range(MOST_OPEN), order(1, 1))}
    )
    with pytest.raises(InputError, match="1,001 orders would be open"):
        site.notified(MONDAY, states, "orders/flour", {"id": "one more", **order(1, 1)})


def _is_on_time(sequence, deadlines):
    ends = np.cumsum([each.amount for each in sequence])
    return {each.id: end <= deadlines[each.id] for each, end in zip(sequence, ends, strict=True)}


@pytest.mark.parametrize("seed", range(30))
def test_no_sequence_serves_the_priorities_better(seed):
    dice = random.Random(seed)
    orders = [
        Order(
            id=str(p),
            amount=dice.randint(1, 4),
            due=dice.randint(1, 12),
            priority=p,
            origin="message",
            received=0,
        )
        for p in range(1, 6)
    ]
    deadlines = {each.id: each.due for each in orders}
    found = _is_on_time(best_sequence(orders, list(deadlines.values())), deadlines)
    # Up to the first priority that is late, every other sequence is late for one of them too.
    for count in range(1, 6):
        urgent = orders[:count]
        is_possible = any(all(_is_on_time(each, deadlines).values()) for each in permutations(urgent))
        assert all(found[each.id] for each in urgent) == is_possible


@pytest.mark.parametrize("seed", range(10))
def test_a_run_in_slices_finishes_each_order_when_its_plan_says(seed):
    dice = random.Random(seed)
    orders = {
        str(n): order(dice.randint(1, 5), dice.randint(-2, 16) / 2, dice.randint(1, 5)) for n in range(5)
    }
    site = mill(f"processes.mill.rate={dice.choice(['2', '0 .. 2', '1 .. 2'])} t/h", **orders)
    snapshot = snapshot_of(site, [dice.randint(1, 9) for _ in range(6)], margin=dice.choice([0, 0.02]))
    plan, flour = make_plan(site, snapshot, until_gap(0)), site.assets["flour"]
    states = {"flour": flour.resequenced(snapshot, [o.id for o in plan.orders]).model_dump(mode="json")}
    for step in range(6):
        setpoints = {
            "mill": {key: values[step : step + 1] for key, values in plan.setpoints()["mill"].items()}
        }
        states = site.advance(snapshot_of(site, [1], MONDAY + step * HOUR, states=states), setpoints).states
    done = {o.id: iso(round(o.finish)) for o in flour.orders(site.at_moment(0, states)) if o.finish}
    assert done == {o.id: o.finish for o in plan.orders if not o.beyond_plan}
    assert {o.id for o in plan.orders if o.late_minutes} == {s.items[0] for s in plan.shortfalls}
