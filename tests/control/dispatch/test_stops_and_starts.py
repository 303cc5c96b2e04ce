"""When the guard may stop a machine, and when it keeps one from starting."""

import pytest

from ehms.domain.limit import Limit
from ehms.series.clock import HOUR
from tests.control.dispatch.fixed_plans import following, sent
from tests.control.dispatch.test_counted import CountedLoop
from tests.loop import MINUTE
from tests.sites import MONDAY

WORKS = """
background: {base: 10 kW}
stores: {goods: {unit: t, unlimited: true, price: 1000 EUR/t}}
processes:
  press: {rate: 1 .. 4 t/h, makes: {goods: 1}, power: 10 kWh/t, min_run: 100 s}
  pump: {rate: 1 .. 2 t/h, makes: {goods: 1}, power: 10 kWh/t, min_run: 5 min}
guard: {shed: [press, pump], hold: 5 min}
"""
OFF = {"on": False, "rate": 0}


def first_stop(loop, asset):
    return next(part.grid.start for part in loop.slices[1:] if not part.setpoints[asset]["on"][0]) - MONDAY


def test_the_guard_keeps_a_minimum_run_to_the_second():
    loop = following(WORKS, [{"press": {"on": True, "rate": 4}, "pump": OFF}]).run(20, tick=1)
    loop.deliver(Limit("a", MONDAY, MONDAY + HOUR, 12))
    assert first_stop(loop.run(2 * MINUTE, tick=1), "press") == pytest.approx(100, abs=1)


@pytest.mark.parametrize(("unlisted_kw", "told"), [(35, [False, True]), (45, [False])])
def test_a_start_is_withheld_if_it_passes_the_peak_even_at_the_least_rate(unlisted_kw, told):
    steps = [{"press": OFF, "pump": OFF}, {"press": OFF, "pump": {"on": True, "rate": 2}}]
    settings = ["control.step=5 min", "control.horizon=1 h", "tariff.demand.averaged_over=5 min"]
    loop = following(WORKS, steps, "tariff.demand={price: 1 EUR/kW, peak_so_far: 60 kW}", *settings, kw=[30])
    loop.run(4 * MINUTE, tick=2).plant.add_load(unlisted_kw, 3 * MINUTE)
    assert sent(loop.run(3 * MINUTE, tick=2), "pump", "on") == told
    assert sent(loop.run(20, tick=2), "pump", "on") == [False, True]


@pytest.mark.parametrize(("seconds", "told"), [(15, [True]), (10 * MINUTE, [True, False])])
def test_behind_a_slow_register_a_machine_is_stopped_only_for_a_load_that_shows_twice(seconds, told):
    """Slowed, the two leave 30 kW. The spike adds 50 kW to the mean of one minute."""
    loop = CountedLoop(75, 0.01, period=5, refresh=60, text=WORKS)
    loop.run(4 * MINUTE, tick=5).plant.add_load(200 if seconds < MINUTE else 65, seconds)
    assert sent(loop.run(11 * MINUTE, tick=5), "press", "on")[:2] == told
    assert loop.did("grid", "power", each=15 * MINUTE)[0] <= 75


def test_a_machine_takes_over_from_another_at_once_though_both_would_not_fit():
    steps = [{"press": {"on": True, "rate": 2}, "pump": OFF}, {"press": OFF, "pump": {"on": True, "rate": 2}}]
    loop = following(WORKS, steps, "control.step=15 min", "control.horizon=1 h", kw=[30])
    loop.deliver(Limit("a", MONDAY, MONDAY + HOUR, 32))
    assert loop.run(16 * MINUTE, tick=10).did("pump", "rate", each=MINUTE) == [0] * 15 + [2]


def test_one_sample_of_a_spike_stops_nothing_late_in_the_interval():
    """The mean has little room left, but a stop at the next sample would still keep it."""
    running = {"press": {"on": True, "rate": 1}, "pump": {"on": True, "rate": 1}}
    loop = following(WORKS, [running], "background.base=200 kW", "tariff.limits=[{limit: 221 kW, when: mon}]")
    for second in range(0, 15 * 60, 2):
        loop.silent = {("grid", "power")} if second % 30 else set()
        loop.offsets["grid", "power"] = 13 * (second == 810)
        loop.run(2, tick=2)
    assert sent(loop, "press", "on") == [True]


def test_a_held_sample_of_a_spike_runs_up_no_debt_that_stops_a_machine():
    running = {"press": {"on": True, "rate": 1}, "pump": {"on": True, "rate": 1}}
    settings = [
        "processes.pump.power=50 kWh/t",
        "background.base=33 kW",
        "tariff.limits=[{limit: 100 kW, when: mon}]",
    ]
    loop = following(
        WORKS,
        [running],
        *settings,
        "tariff.demand={price: 1 EUR/kW, averaged_over: 2 min, peak_so_far: 300 kW}",
    )
    for second in range(0, 420, 2):
        loop.silent = set() if second % 30 == 10 else {("grid", "power")}
        loop.offsets["grid", "power"] = 30 * (second == 370)
        loop.run(2, tick=2)
    assert sent(loop, "press", "on") == [True]
