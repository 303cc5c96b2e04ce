import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ehms.errors import InputError
from ehms.milp.polynomial import Polynomial
from ehms.planning.planner import make_plan
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told, until_gap


def pump(power, *overrides, due="4 m3 by 2026-06-01T02:00"):
    text = f"""
    stores:
      tank: {{produce: {due}}}
    processes:
      pump: {{rate: 1 .. 4 m3/h, makes: {{tank: 1}}, power: {power}}}
    """
    return tiny_site(text, *overrides)


def exact_plan(site, prices):
    return make_plan(site, snapshot_of(site, prices), until_gap(0, exact=True))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 x^2", 19),
        ("-x² + 3(x - 1)/2", -6),
        ("2*x**3 - 1e1", 44),
        ("(x + 1)(x - 1)", 8),
        ("1 + -x", -2),
    ],
)
def test_polynomials_are_read_as_people_write_them(text, value):
    assert Polynomial.parse(text, {"x": Polynomial.variable("x")})({"x": 3}) == value


@pytest.mark.parametrize(
    ("power", "cause"),
    [
        ("{polynomial: 1 + rat}", "unknown variable 'rat'; did you mean 'rate'"),
        ("{polynomial: 1 / rate}", "only be divided by a number"),
        ("{polynomial: rate^0.5}", "whole number"),
        ("{polynomial: '0,5 rate'}", "decimals with a point"),
        ("{polynomial: 2 3}", "'3' is not expected"),
        ("{polynomial: (rate - 2)^2 - 0.5}", "negative power, -0.5 kW, at rate 2 m3/h"),
        ("{points: [[2, 1], [4, 9]]}", "must cover the whole range"),
        ("{points: [[1, 1], [4, 9], [3, 5]]}", "rising rate"),
        ("{polynomial: rate, unit: t}", "cannot be converted to kW"),
    ],
)
def test_a_bad_curve_is_refused_at_its_line(power, cause):
    with pytest.raises(InputError, match=rf"tiny.yaml:\d+: processes.pump.power.*{cause}"):
        pump(power)


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_a_convex_curve_spreads_the_work_until_marginal_costs_are_equal(solver):
    # r1² + 1.5 r2² with r1 + r2 = 4: 2.4 and 1.6, for 9.6. A straight line would put all into the first hour.
    plan = plan_of(pump("{polynomial: rate^2}"), [1, 1.5], solver=solver)
    assert told(plan, "pump") == approx([2.4, 1.6], abs=0.03)
    assert plan.bound <= 9.6 <= plan.cost <= 9.601
    assert 0 < plan.curve_error_kw["pump"] <= 0.016


def test_a_concave_curve_is_not_taken_for_its_chord():
    # 6 m3 in two hours of 8r - r²: 4 and 2 cost 16 + 12. The chord would claim 16 + 10.
    plan = plan_of(pump("{polynomial: 8 rate - rate^2}", due="6 m3 by 2026-06-01T02:00"), [1, 1])
    assert sorted(told(plan, "pump")) == approx([2, 4])
    assert plan.cost == approx(28)


def test_a_table_is_straight_between_its_points():
    # Its cheapest point per m3 is 3 m3/h; 6 m3 in three hours is two hours there.
    table = "{points: [[1, 5], [2, 9], [3 m3/h, 10 kW], [4, 20]]}"
    plan = plan_of(pump(table, due="6 m3 by 2026-06-01T03:00"), [1, 1.1, 1.2])
    assert told(plan, "pump") == approx([3, 3, 0])
    assert plan.cost == approx(21)
    assert exact_plan(pump(table, due="6 m3 by 2026-06-01T03:00"), [1, 1.1, 1.2]).cost == approx(21)


def test_no_consumption_is_invented_at_a_negative_price():
    # The tank takes 5 m3. Truly: 4 and 1, for -2·16 - 1. Mixing the curve's ends would claim 1.25 × 16 kWh.
    plan = plan_of(pump("{polynomial: rate^2}", "stores.tank={capacity: 5 m3}"), [-2, -1])
    assert told(plan, "pump") == approx([4, 1])
    assert plan.cost == approx(-33)
    assert expected(plan, "pump", "power") == approx([16, 1])


def test_a_limit_holds_on_the_true_curve():
    # 8r - r² ≤ 13 up to r = 4 - √3; its chords lie below it, and would allow more.
    site = pump(
        "{polynomial: 8 rate - rate^2}", "tariff.connection_limit=13 kW", due="4 m3 by 2026-06-01T01:00"
    )
    plan = plan_of(site, [1])
    assert plan.peak_kw <= 13 + 1e-5
    assert told(plan, "pump") == approx([4 - 3**0.5], abs=0.01)


def test_a_fixed_voltage_scales_the_curve():
    assert plan_of(pump("{polynomial: 10 rate V^2}", "voltage=0.9 pu"), [1, 2]).cost == approx(32.4)


def test_a_control_is_set_where_it_needs_least_power():
    # The best valve position is twice the rate, where the square vanishes.
    site = pump("{polynomial: rate + (valve - 2 rate)^2}", "processes.pump.controls={valve: 0 .. 10}")
    plan = plan_of(site, [1, 2])
    assert told(plan, "pump", "valve")[0] == approx(8, abs=0.02)
    assert plan.cost == approx(4, abs=0.001)
    assert exact_plan(site, [1, 2]).cost == approx(4, abs=1e-4)


def test_a_stores_curve_follows_its_level():
    # Held at 2 t it draws 4 kW; drawn down to 0 in the second hour, the mean level of 1 t draws 1 kW.
    site = tiny_site("""
    stores:
      silo: {capacity: 4 t, initial: 2 t, demand: {daily: {"00:00": 0, "01:00": 2}, unit: t/h},
             power: {polynomial: level^2}}
    """)
    assert plan_of(site, [1, 1]).cost == approx(5)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_exact_and_default_agree_within_the_stated_gap(seed):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(-1, 1, 3).round(2)
    site = pump(
        f"{{polynomial: 30 + {9 * a:.2f} q + {9 * b:.2f} q^2 + {9 * c:.2f} q^3}}", "stores.tank.capacity=7 m3"
    )
    prices = random.uniform(-0.5, 1, 3).round(2).tolist()
    default, exact = plan_of(site, prices), exact_plan(site, prices)
    error = 2 * default.curve_error_kw["pump"] * sum(map(abs, prices)) + 1e-4
    assert default.bound - 1e-4 <= exact.cost <= default.cost <= exact.cost + error
    assert exact.cost - exact.bound <= 1e-3 * abs(exact.cost) + 1e-3
