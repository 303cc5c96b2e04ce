"""Orders in closed loop. The mill makes up to 2 t/h, and the first hours cost 4, 2, 3 and 1."""

import os

import pytest

from ehms.plugin.messages import Notification, UnreadableOrder
from ehms.series.clock import HOUR, iso
from tests.assets.test_orders import MILL, order
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import MONDAY

PRICES = [4, 2, 3, 1, 9]
TOPIC = "orders/flour"


def started(tmp_path, *overrides):
    site = loop_site(MILL, *overrides, prices=PRICES, folder=tmp_path)
    loop = IdealLoop(site, database=tmp_path / "history.db")
    loop.exchange()
    return loop


def answers(loop):
    """Each answer's id, its status or the reason for a refusal, and the time of day of the finish."""
    return [
        (body["id"], body["status"], body["finish"] and body["finish"][11:16])
        if body["accepted"]
        else (body["id"], body["reason"])
        for body in loop.reports("orders/response")
    ]


def test_an_order_is_answered_made_once_and_reported_done_across_restarts(tmp_path):
    loop, message = started(tmp_path), {"id": "A-17", **order(3, 4)}
    loop.notify(TOPIC, message)
    loop.kill()
    loop.run(2 * HOUR)
    loop.restart()
    loop.run(3 * HOUR)
    loop.restart()
    loop.exchange()
    assert answers(loop) == [("A-17", "open", "04:00"), ("A-17", "done", "04:00")]
    loop.notify(TOPIC, message)
    loop.run(HOUR)
    assert answers(loop)[2:] == [("A-17", "done", "04:00")]
    assert (loop.did("mill"), loop.faults()) == ([0, 1, 0, 2, 0, 0], [])


def test_a_change_keeps_what_was_made_and_a_cancellation_stops_the_rest(tmp_path):
    loop = started(tmp_path)
    loop.notify(TOPIC, {"orders": {"a": order(4, 4), "b": order(2, 5)}})
    loop.run(2 * HOUR).exchange()
    loop.notify(TOPIC, {"orders": {"a": order(3, 4)}, "cancel": ["b"]})
    loop.run(3 * HOUR)
    assert loop.did("mill") == [0, 2, 0, 1, 0]
    assert ("b", "cancelled", None) in answers(loop) and answers(loop)[-1] == ("a", "done", "04:00")


def test_a_rush_order_gets_the_output_and_the_other_hears_that_it_is_late(tmp_path):
    loop = started(tmp_path)
    loop.notify(TOPIC, {"id": "low", **order(2, 1)})
    loop.notify(TOPIC, {"id": "rush", **order(4, 2, 1)})
    loop.run(HOUR)
    loop.restart()
    loop.run(3 * HOUR)
    assert answers(loop) == [
        ("low", "open", "01:00"), ("rush", "open", "02:00"), ("low", "open", "03:00"),
        ("rush", "done", "02:00"), ("low", "done", "03:00"),
    ]  # fmt: skip
    assert loop.reports("orders/response")[-1]["late_minutes"] == 120


def test_what_was_made_before_an_order_came_does_not_count_for_it(tmp_path):
    loop = started(tmp_path, "stores.flour.produce=2 t per day by 01:00").run(HOUR)
    loop.notify(TOPIC, {"id": 1, **order(2, 4)})
    assert loop.run(3 * HOUR).did("mill") == [2, 0, 0, 2]


def test_the_totaliser_overrules_the_rates(tmp_path):
    loop = started(tmp_path, f"stores.flour.orders.a={order(4, 4)}").run(2 * HOUR)
    loop.offsets["flour", "made"] = -0.5
    assert loop.run(3 * HOUR).did("mill") == [0, 2, 0.5, 2, 0]


@pytest.mark.parametrize(
    ("message", "answer"),
    [
        (Notification(TOPIC, {"id": "b", "amount": "1 t"}), ("b", "the key 'due' is missing")),
        (Notification(TOPIC, {"id": "b", "cancel": True}), ("b", "there is no order 'b' to cancel")),
        (
            Notification(TOPIC, {"cancel": ["a"]}),
            ("a", "order 'a' is listed in the site file; change it there"),
        ),
        (
            Notification(TOPIC, order(1, 1)),
            (None, "expected an order with its 'id', or 'orders' and 'cancel'"),
        ),
        (
            Notification("orders/flor", {"id": 5}),
            ("5", "there is no store or route 'flor'; did you mean 'flour'?"),
        ),
        (UnreadableOrder(TOPIC, "is not JSON", "flour"), (None, "is not JSON")),
    ],
)
def test_a_refusal_is_answered_with_its_cause_and_changes_nothing(tmp_path, message, answer):
    loop = started(tmp_path, f"stores.flour.orders.a={order(2, 4)}")
    loop.deliver(message)
    assert answers(loop) == [("a", "open", "04:00"), answer]
    assert [each.id for each in loop.controller.plan.orders] == ["a"] and "unreadable" in loop.alarms()


def test_an_order_that_is_repeated_after_its_cancellation_stays_cancelled(tmp_path):
    loop, message = started(tmp_path), Notification(TOPIC, {"id": "a", **order(2, 4)})
    loop.deliver(message, *[Notification(TOPIC, {"id": "a", "cancel": True})] * 2, message)
    assert answers(loop) == [
        ("a", "order 'a' was cancelled; give a new order a new id"),
        ("a", "cancelled", None),
    ]


def test_an_answer_waits_for_the_link(tmp_path):
    loop = started(tmp_path)
    loop.wire.stop()
    loop.deliver(Notification(TOPIC, {"id": "a", **order(2, 4)}))
    loop.wire.start()
    loop.exchange()
    assert answers(loop) == [("a", "open", "04:00")]


def test_an_edit_of_the_site_file_changes_its_orders(tmp_path):
    loop = started(tmp_path, f"stores.flour.orders={ {'a': order(4, 4), 'b': order(1, 4)} }").run(2 * HOUR)
    loop.restart(site=loop_site(MILL, f"stores.flour.orders.a={order(3, 4)}", prices=PRICES))
    assert loop.run(2 * HOUR).did("mill") == [0, 2, 0, 1]


def test_each_batch_counts_once_for_its_order(tmp_path):
    oven = "stores: {bread: {unit: t}}\nbatches: {oven: {duration: 2 h, makes: {bread: 3 t}, power: 1 kW}}"
    loop = IdealLoop(loop_site(oven, prices=[5, 2, 2, 1, 1, 9]), database=tmp_path / "history.db")
    loop.notify("orders/bread", {"orders": {"a": order(3, 3), "b": order(2, 5)}})
    loop.run(3 * HOUR).exchange()
    loop.restart()
    loop.run(5 * HOUR)
    assert answers(loop)[2:] == [("a", "done", "03:00"), ("b", "done", "05:00")]
    assert ([task[2:] for task in loop.tasks()], loop.faults()) == ([(1, 3), (3, 5)], [])


def test_the_orders_of_a_route_are_answered_too(tmp_path):
    route = "routes: {shop: {stages: {cut: {units: [saw], power: 1 kW}}}}"
    loop = IdealLoop(loop_site(route, prices=PRICES), database=tmp_path / "history.db")
    job = {"durations": {"cut": "1 h"}, "due": iso(MONDAY + 3 * HOUR)}
    loop.notify("orders/shop", {"orders": {"1": job, "2": {**job, "due": iso(MONDAY + 4 * HOUR)}}})
    loop.notify("orders/shop", {"cancel": [2]})
    loop.restart()
    loop.run(3 * HOUR)
    assert answers(loop) == [
        ("1", "open", "02:00"), ("2", "open", "04:00"), ("2", "cancelled", None), ("1", "done", "02:00")
    ]  # fmt: skip


def write(path, *rows):
    lines = [f"{key},flour,{amount},{iso(MONDAY + hour * HOUR)}\n" for key, amount, hour in rows]
    before = path.stat().st_mtime_ns if path.exists() else 0
    path.write_text("".join(["id,store,amount,due\n", *lines]))
    os.utime(path, ns=(before + 10**9, before + 10**9))


def look_twice(loop):
    loop.run(3, tick=1)


def test_the_orders_file_is_followed_and_a_bad_one_loses_nothing(tmp_path):
    write(path := tmp_path / "orders.csv", ("a", 2, 2), ("b", 2, 4), ("c", 1, 4))
    loop = started(tmp_path, "orders=orders.csv").run(2 * HOUR)
    path.write_text("id,store,amount,due\na,flour,2,2026-06-01T02:00\nb,flour,2,2026-0")
    look_twice(loop)
    assert "orders.csv, line 3: '2026-0' in column 'due' is not a time" in loop.alarms()["file:orders"]
    loop.restart(site=loop_site(MILL, "orders=orders.csv", prices=PRICES, folder=tmp_path))
    loop.exchange()
    assert [each.id for each in loop.controller.plan.orders] == ["b", "c"] and "file:orders" in loop.alarms()
    write(path, ("a", 2, 2), ("b", 1, 4))
    look_twice(loop)
    loop.run(3 * HOUR)
    assert "file:orders" not in loop.alarms() and sum(loop.did("mill")[:5]) == pytest.approx(3, abs=0.01)
    assert {answer[:2] for answer in answers(loop)} >= {("a", "done"), ("b", "done"), ("c", "cancelled")}


def test_a_row_that_was_missing_for_a_while_goes_on_where_it_was(tmp_path):
    write(path := tmp_path / "orders.csv", ("a", 4, 4))
    loop = started(tmp_path, "orders=orders.csv").run(2 * HOUR)
    for rows in ([], [("a", 4, 4)]):
        write(path, *rows)
        look_twice(loop)
    assert [(each.id, each.made) for each in loop.controller.plan.orders] == [("a", 2)]


def test_the_look_ahead_puts_an_order_into_the_cheap_hours_beyond_the_horizon():
    loop = IdealLoop(loop_site(MILL, "control.look_beyond=12 h", prices=[5] * 8 + [1] * 2 + [5]))
    loop.exchange()
    loop.notify(TOPIC, {"id": "a", **order(4, 12)})
    assert loop.run(12 * HOUR).did("mill") == [0] * 8 + [2, 2, 0, 0]


def test_an_imperfect_plant_finishes_its_orders_on_time():
    site = loop_site(
        MILL, "control.margin=15 %", "control.every=30 min", "stores.flour.orders={}", prices=PRICES
    )
    loop = Loop(site, noise=0.01)
    loop.notify(TOPIC, {"orders": {"a": order(2, 2), "b": order(3, 4, 1)}})
    loop.run(5 * HOUR)
    done = [
        (body["id"], body["late_minutes"])
        for body in loop.reports("orders/response")
        if body["status"] == "done"
    ]
    assert (done, loop.faults()) == ([("a", 0), ("b", 0)], [])
