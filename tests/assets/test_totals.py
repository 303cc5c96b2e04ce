"""Targets on the sum of two stores. White flour takes 1 kWh/t and brown 2 kWh/t; each mill makes 1 t/h."""

import numpy as np
import pytest

from ehms.domain.order import OrderTerms, Origin
from ehms.errors import InputError
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told

MILLS = """
stores: {white: {capacity: 9 t}, brown: {capacity: 9000 kg}}
totals: {flour: {stores: [white, brown]}}
processes:
  roller: {rate: 0 .. 1 t/h, makes: {white: 1}, power: 1 kWh/t}
  stone: {rate: 0 .. 1 t/h, makes: {brown: 1 t/t}, power: 2 kWh/t}
"""
PRICES = [1, 5, 3, 7]
TWO = "2026-06-01T02:00"


def mills(*rules):
    return tiny_site(
        MILLS, *(rule if "." in rule.split("=")[0] else f"totals.flour.{rule}" for rule in rules)
    )


@pytest.mark.parametrize(
    ("rules", "roller", "stone"),
    [
        ([], [0, 0, 0, 0], [0, 0, 0, 0]),
        (["produce=3 t per day by 04:00"], [1, 0, 1, 0], [1, 0, 0, 0]),
        (["produce=3 t per day by 04:00", "stores.white.capacity=1 t"], [1, 0, 0, 0], [1, 0, 1, 0]),
        ([f"orders={{a: {{amount: 3 t, due: {TWO}}}}}"], [1, 1, 0, 0], [1, 0, 0, 0]),
        ([f"level=3 t by {TWO}"], [1, 1, 0, 0], [1, 0, 0, 0]),
        ([f"level=3 t by {TWO}", "stores.brown.initial=2000 kg"], [1, 0, 0, 0], [0, 0, 0, 0]),
        (["level=2.5 t per day by 01:30"], [1, 1, 0, 0], [1, 0, 0, 0]),
        (["level=4 t by 2026-06-01T16:00"], [1, 0, 0, 0], [0, 0, 0, 0]),
        (["min=1.5 t"], [1, 0, 0, 0], [0.5, 0, 0, 0]),
    ],
)
def test_each_rule(rules, roller, stone):
    plan = plan_of(mills(*rules), PRICES)
    assert (told(plan, "roller"), told(plan, "stone")) == (pytest.approx(roller), pytest.approx(stone))
    assert plan.shortfalls == []


def test_what_is_drawn_before_the_deadline_does_not_count_for_a_level():
    plan = plan_of(mills(f"level=2 t by {TWO}", "stores.white.demand=0.5 t/h"), PRICES)
    assert expected(plan, "flour")[:2] == pytest.approx([1.5, 2])


def test_a_level_out_of_reach_is_a_shortfall():
    plan = plan_of(mills(f"level=5 t by {TWO}"), PRICES)
    assert list(map(str, plan.shortfalls)) == [
        "flour: level short of 5 t due 2026-06-01 02:00, by 1 t (2026-06-01 02:00)"
    ]


@pytest.mark.parametrize("rule", ["min=1 t", f"level=1 t by {TWO}", f"produce=1 t by {TWO}"])
def test_the_verifier_holds_a_plan_to_each_rule(rule):
    site, idle = mills(rule), {"on": np.zeros(4), "rate": np.zeros(4)}
    with pytest.raises(VerificationError, match=r"flour: .* by more than planned"):
        verify(site, snapshot_of(site, PRICES), {"roller": idle, "stone": idle}, {})


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (["stores=[white, white]"], r"totals.flour.stores\[1\]: 'white' is listed twice"),
        (["stores=[white, brwn]"], "there is no store 'brwn'; did you mean 'brown'"),
        (["stores.brown={capacity: 9 m3}"], "'brown' holds m3, which cannot be added to t"),
        (["min=1 t", "stores.white={unit: t, unlimited: true}"], "min: 'white' has no level to add up"),
        (
            ["produce=1 t per day", "processes.stone.takes={white: 1}"],
            "'stone' takes from one .* count twice",
        ),
    ],
)
def test_a_sum_without_meaning_is_refused(rules, cause):
    with pytest.raises(InputError, match=cause):
        mills(*rules)


def test_the_same_output_cannot_fill_orders_of_a_total_and_of_its_store():
    order, cause = {"amount": "1 t", "due": TWO}, "count the same output, so only one can have open orders"
    with pytest.raises(InputError, match=cause):
        mills(f"orders={ {'a': order} }", f"stores.white.orders.b={order}")
    with pytest.raises(InputError, match=cause):
        mills(f"orders={ {'a': order} }").notified(0, {}, "orders/white", {"id": "b", **order})
    terms = {"a": OrderTerms(1, 1)}
    with pytest.raises(InputError, match=cause):
        mills().relisted(0, {}, Origin.ORDERS_FILE, {"white": terms, "flour": terms})


def test_what_was_made_of_either_store_outlasts_a_restart(tmp_path):
    site = loop_site(MILLS, "totals.flour.produce=3 t per day by 04:00", prices=PRICES)
    loop = IdealLoop(site, database=tmp_path / "history.db").run(2 * HOUR)
    loop.restart()
    loop.run(3 * HOUR)
    assert (loop.did("roller"), loop.did("stone"), loop.faults()) == ([1, 0, 1, 0, 0], [1, 0, 0, 0, 0], [])
