import numpy as np
import pytest

from ehms.domain.limit import Limit
from ehms.simulation.imperfections import Imperfections
from tests.control.dispatch.fixed_plans import following, meter, sent
from tests.control.dispatch.test_guard import SLOWABLE
from tests.loop import MINUTE, IdealLoop, loop_site

MILL = """
stores: {flour: {unit: t, unlimited: true, price: 1000 EUR/t}}
processes: {mill: {rate: 1 .. 12 t/h, makes: {flour: 1}, power: 10 kWh/t}}
guard: {shed: [mill]}
"""
PEAK = ("control.step=5 min", "control.horizon=1 h", "tariff.demand={price: 1 EUR/kW, peak_so_far: 45 kW}")


def pulse(unlisted_kw, rates=(0, 12, 0), meter="live"):
    steps = [{"mill": {"on": bool(rate), "rate": float(rate)}} for rate in (*rates, 0)]
    plant = Imperfections(unlisted_kw=unlisted_kw, meter=meter)
    loop = following(MILL, steps, *PEAK, kw=[10 * rate for rate in (*rates, 0)], imperfections=plant)
    return loop.run(15 * MINUTE, tick=20)


@pytest.mark.parametrize("kind", ["live", "minute"])
def test_it_defends_the_intervals_mean_and_not_the_highest_step(kind):
    loop = pulse(25, meter=kind)
    # Unguarded, the mean is 25 + 120 / 3 = 65 kW. Slowing to about 6 t/h is enough.
    assert 42 < np.mean(meter(loop)) <= 45
    assert sent(loop, "mill", "on") == [False, True, False]
    assert "nothing more" not in str(loop.reports("alarms"))


def test_a_high_step_is_left_alone_where_the_plan_makes_up_for_it():
    assert sent(pulse(2, rates=(12, 0, 0)), "mill", "rate") == [12, 0]


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [False, True])
def test_a_spike_does_not_raise_what_is_defended(restarts):
    # The flour is worth any peak, so each plan runs the mill flat out, on top of the spike.
    site = loop_site(MILL, *PEAK, "control.every=5 min", "tariff.demand.peak_so_far=125 kW")
    loop = IdealLoop(site).run(15 * MINUTE, tick=MINUTE)
    loop.plant.add_load(40, 30 * MINUTE)
    loop.run(12 * MINUTE, tick=20)
    if restarts:
        loop.restart()
    loop.run(18 * MINUTE, tick=20)
    assert max(loop.did("grid", "power", each=15 * MINUTE)) <= 125


def mill_over_its_limit(excess_kw, **imperfections):
    loop = following(
        SLOWABLE, [{"mill": {"on": True, "rate": 1.953}}], imperfections=Imperfections(**imperfections)
    )
    loop.run(3 * MINUTE, tick=MINUTE)
    loop.plant.add_load(50, 20 * MINUTE)
    loop.run(2 * MINUTE, tick=20)
    limit_kw = meter(loop)[-1] - excess_kw
    return loop, limit_kw


def limited(loop, limit_kw, seconds):
    loop.deliver(Limit("a", loop.now, loop.now + 10 * MINUTE, limit_kw))
    return loop.run(seconds, tick=10)


@pytest.mark.parametrize("kind", ["live", "minute"])
def test_a_mill_that_draws_more_than_stated_also_saves_more(kind):
    # Slowing saves 42 kW on paper, and 48 kW in truth.
    loop, limit_kw = mill_over_its_limit(44, draws_more=0.15, meter=kind)
    assert sent(limited(loop, limit_kw, 4 * MINUTE), "mill", "on") == [True]


@pytest.mark.parametrize("reports_rate", [True, False])
def test_it_waits_for_a_slow_ramp(reports_rate):
    loop, limit_kw = mill_over_its_limit(25)
    loop.silent = set() if reports_rate else {("mill", "rate")}
    loop.deliver(Limit("a", loop.now, loop.now + 10 * MINUTE, limit_kw))
    for second in range(0, 120, 5):
        loop.offsets["grid", "power"] = 27 * max(1 - second / 90, 0)
        loop.run(5, tick=5)
    assert sent(loop, "mill", "on") == [True]
    assert sent(loop, "mill", "rate")[-1] > 1.25


def test_a_start_is_booked_although_the_meter_has_stalled():
    steps = [{"mill": {"on": bool(rate), "rate": float(rate)}} for rate in (0, 12, 12, 0)]
    loop = following(MILL, steps, *PEAK).run(290, tick=10)
    loop.silent.add(("grid", "power"))
    loop.run(4 * MINUTE + 10, tick=10)
    monitor = loop.controller.executor.guard.monitor
    loop.exchange()
    assert monitor.energy.drawn(loop.start, loop.now, 0) == pytest.approx(sum(meter(loop)), rel=0.05)


@pytest.mark.parametrize(("seconds", "on"), [(15, [True]), (40, [True, False])])
def test_a_machine_is_stopped_only_for_a_spike_that_lasts(seconds, on):
    loop = following(MILL, [{"mill": {"on": True, "rate": 4.0}}], *PEAK, kw=[40]).run(10, tick=2)
    loop.plant.add_load(150, seconds)
    loop.run(40, tick=2)
    assert 1 in sent(loop, "mill", "rate")
    assert sent(loop, "mill", "on") == on
    assert ("nothing more" in str(loop.reports("alarms"))) == (False in on)


def test_a_start_that_a_new_plan_amends_is_not_counted_twice():
    """The press's 40 kW give way to the mill's 30."""
    text = MILL.replace("processes: {", "processes: {press: {power: 40 kW}, ")
    loop = following(text, [{"press": {"on": True, "rate": 1.0}, "mill": {"on": False, "rate": 0.0}}])
    monitor = loop.run(20, tick=5).controller.executor.guard.monitor
    for rate in (3.0, 3.01):
        setpoints = {"press": {"on": False, "rate": 0.0}, "mill": {"on": True, "rate": rate}}
        monitor.expect(loop.now, setpoints, loop.now + MINUTE)
    assert monitor.load(loop.now).settled == pytest.approx(30.1)
