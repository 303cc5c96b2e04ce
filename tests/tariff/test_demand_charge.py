import numpy as np
import pytest

from ehms.series.clock import DAY, HOUR
from ehms.series.grid import TimeGrid
from tests.assets.plants import mill
from tests.sites import MONDAY, plan_of, tiny_site, told

DEMAND = "tariff.demand"


def charged(*overrides, due="1600 t by 2026-06-01T02:00"):
    """1600 kWh in two hours, at 3 EUR per kW of the peak."""
    return mill("processes.mill.rate=0 .. 1600 t/h", "tariff.demand.price=3 EUR/kW", *overrides, due=due)


def test_a_demand_charge_flattens_the_load():
    assert told(plan_of(charged("tariff.demand.price=0 EUR/kW"), [1, 2]), "mill") == pytest.approx([1600, 0])
    plan = plan_of(charged("tariff.demand.peak_so_far=0 kW"), [1, 2])
    assert plan.breakdown == pytest.approx({"energy": 800 + 1600, "demand": 3 * 800})


def test_without_history_the_charge_is_prorated():
    assert plan_of(charged(), [1, 2]).breakdown["demand"] == pytest.approx(3 * 1600 * 2 / 720)


@pytest.mark.parametrize(("peak", "rates", "charge"), [(900, [900, 700], 0), (700, [800, 800], 3 * 100)])
def test_only_power_above_the_months_peak_is_paid_for(peak, rates, charge):
    plan = plan_of(charged(), [1, 2], states={DEMAND: {"period": MONDAY, "peak_kw": peak}})
    assert told(plan, "mill") == pytest.approx(rates)
    assert plan.breakdown["demand"] == pytest.approx(charge, abs=1e-4)


def test_a_margin_keeps_the_load_under_the_peak():
    plan = plan_of(charged("tariff.demand.peak_so_far=1000 kW"), [1, 2], margin=0.02)
    assert (plan.peak_kw, plan.breakdown["demand"]) == (pytest.approx(980), 0)


@pytest.mark.parametrize(("interval", "peak"), [("5 min", 900), ("15 min", 300), ("1 h", 75)])
def test_a_spike_is_averaged_over_the_meters_interval(interval, peak):
    site = tiny_site("""
        control: {step: 5 min}
        background:
          press: {power: {daily: {"00:00": 900 kW, "00:05": 0 kW}}}
        """, f"tariff.demand={{price: 1 EUR/kW, peak_so_far: 0 kW, averaged_over: {interval}}}")  # fmt: skip
    assert plan_of(site, [0]).cost == pytest.approx(peak)


def test_the_elapsed_part_of_the_interval_counts():
    site = charged(
        "tariff.demand.averaged_over=1 h", "tariff.demand.peak_so_far=900 kW", due="900 t by 2026-06-01T02:00"
    )
    now = MONDAY + HOUR / 2
    metered = {"mill": {"on": np.zeros(1), "rate": np.zeros(1)}, "grid": {"power": np.array([1400.0])}}
    state = site.advance(site.snapshot(TimeGrid.between(MONDAY, now)), metered).states[DEMAND]
    # Half an hour at 1400 kW leaves 400 kW for the other half.
    assert told(plan_of(site, [1, 2], now, states={DEMAND: state}), "mill")[0] == pytest.approx(400)
    assert told(plan_of(site, [1, 2], now), "mill")[0] == pytest.approx(900)


def test_a_new_month_starts_afresh():
    may = {DEMAND: {"period": MONDAY - 31 * DAY, "peak_kw": 900}}
    # May's last hour is free up to 900 kW; the plan sees half as much of June as its horizon is long.
    plan = plan_of(charged(due="1600 t by 2026-06-01T01:00"), [1, 1], MONDAY - HOUR, states=may)
    assert told(plan, "mill") == pytest.approx([900, 700])
    assert plan.breakdown["demand"] == pytest.approx(3 * 700 / 2)
    assert plan_of(charged(), [1, 1], states=may).breakdown["demand"] == pytest.approx(3 * 800)


def test_the_billing_day_moves_the_periods_end():
    site = charged("tariff.demand.billing_day=15")
    plan = plan_of(site, [1, 1], states={DEMAND: {"period": MONDAY - 17 * DAY, "peak_kw": 900}})
    assert plan.breakdown["demand"] == 0
