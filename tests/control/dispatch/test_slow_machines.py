"""The guard with machines whose starts and stops take time."""

import pytest
from pytest import approx

from ehms.domain.limit import Limit
from ehms.series.clock import HOUR
from tests.control.dispatch.fixed_plans import following, meter, sent
from tests.loop import MINUTE
from tests.sites import MONDAY

WORKS = """
control: {step: 15 min}
stores: {clinker: {unit: t, unlimited: true}}
processes:
  kiln: {rate: 10 t/h, makes: {clinker: 1}, power: 200 kW, shutdown: {time: 30 min, power: 200 kW}}
  fan: {power: 100 kW}
guard: {shed: [kiln, fan], ride_through: 0 s}
"""
OFF, FAN, KILN = {"on": False, "rate": 0.0}, {"on": True, "rate": 1.0}, {"on": True, "rate": 10.0}
BOTH = [{"kiln": KILN, "fan": FAN}]


def shutdown(time, power):
    return f"processes.kiln.shutdown={{time: {time}, power: {power}}}"


def limited(loop, kw, start, end):
    loop.deliver(Limit("a", MONDAY + start * MINUTE, MONDAY + end * MINUTE, kw))
    return loop


def mean(loop, start, end):
    return sum(meter(loop)[start * 60 : end * 60]) / (end - start) / 60


def stopped_at(loop, asset):
    """The minute in which the plant was first seen to stop it."""
    off = (s.grid.start for s in loop.slices[1:] if not s.setpoints[asset]["on"][0])
    return (next(off) - MONDAY) / MINUTE


def overloaded(*settings):
    loop = following(WORKS, BOTH, *settings).run(20, tick=5)
    loop.plant.add_load(100, HOUR, "hall")
    return loop.run(MINUTE, tick=2)


def test_a_stop_that_saves_nothing_at_once_does_not_serve_the_connection_limit():
    loop = overloaded("tariff.connection_limit=350 kW")
    assert (sent(loop, "kiln", "on"), sent(loop, "fan", "on"), meter(loop)[-1]) == (
        [True],
        [True, False],
        300,
    )


def test_nor_does_it_serve_a_circuit():
    loop = overloaded("circuits.hall={limit: 350 kW, feeds: [kiln, fan]}")
    assert (sent(loop, "kiln", "on"), sent(loop, "fan", "on"), meter(loop)[-1]) == (
        [True],
        [True, False],
        300,
    )


def test_a_shut_down_at_less_power_saves_the_difference_at_once():
    loop = overloaded("tariff.connection_limit=350 kW", shutdown("30 min", "120 kW"))
    assert (sent(loop, "kiln", "on"), sent(loop, "fan", "on"), meter(loop)[-1]) == (
        [True, False],
        [True],
        320,
    )


def test_a_stop_that_saves_enough_within_the_interval_spares_the_next_in_the_list():
    """5 min at 300 kW and 10 min at 100 kW are a mean of 167 kW."""
    loop = following(WORKS, BOTH, shutdown("5 min", "200 kW")).run(MINUTE, tick=10)
    limited(loop, 200, 0, 15).run(14 * MINUTE, tick=10)
    assert (sent(loop, "kiln", "on"), sent(loop, "fan", "on")) == ([True, False], [True])
    assert mean(loop, 0, 15) == approx(180, abs=3)


def test_a_stop_that_saves_nothing_within_the_interval_is_not_made_for_it():
    loop = following(WORKS, BOTH).run(MINUTE, tick=10)
    limited(loop, 250, 0, 15).run(5 * MINUTE, tick=10)
    assert (sent(loop, "kiln", "on"), sent(loop, "fan", "on")) == ([True], [True, False])


def test_a_slow_machine_is_stopped_just_in_time_for_a_coming_limit():
    """The fan can stop at once, but the kiln may draw for only 3 of the limit's first 15 minutes."""
    loop = limited(following(WORKS, BOTH).run(MINUTE, tick=30), 40, 45, 60).run(59 * MINUTE, tick=30)
    assert 16 <= stopped_at(loop, "kiln") <= 18
    assert stopped_at(loop, "fan") == 45
    assert mean(loop, 45, 60) <= 40


def test_it_runs_on_if_shedding_the_others_will_do():
    loop = limited(following(WORKS, BOTH).run(MINUTE, tick=30), 210, 30, 45).run(44 * MINUTE, tick=30)
    assert sent(loop, "kiln", "on") == [True]
    assert mean(loop, 30, 45) <= 210


def test_it_is_stopped_for_the_later_intervals_of_a_limit_that_has_begun():
    loop = limited(following(WORKS, BOTH).run(MINUTE, tick=30), 40, 0, 60).run(5 * MINUTE, tick=30)
    assert stopped_at(loop, "kiln") <= 3


@pytest.mark.slow
def test_a_machine_with_a_ramp_is_slowed_in_the_steps_before_a_limit():
    """It sheds 50 kW in a step, so it needs three steps to get from 200 to under 60 kW."""
    kiln = "processes.kiln={rate: 1 .. 10 t/h, makes: {clinker: 1}, power: 20 kWh/t, ramp: 10 t/h per h}"
    running = "processes.kiln.initial={running: true}"
    loop = following(WORKS, BOTH, kiln, running).run(MINUTE, tick=30)
    limited(loop, 60, 60, 75).run(74 * MINUTE, tick=30)
    assert mean(loop, 0, 25) == approx(300)
    assert mean(loop, 60, 75) <= 60
    assert loop.faults() == []


def test_a_start_is_judged_by_the_power_of_its_start_up():
    """The step's mean, 233 kW with the fan, would fit."""
    startup = "processes.kiln.startup={time: 1 min, power: 400 kW}"
    steps = [{"kiln": OFF, "fan": FAN}, *BOTH]
    for limit in ("tariff.connection_limit=450 kW", "circuits.hall={limit: 450 kW, feeds: [kiln, fan]}"):
        loop = following(WORKS, steps, startup, limit, "processes.kiln.power=100 kW")
        loop.run(15 * MINUTE, tick=5 * MINUTE).run(2 * MINUTE, tick=10)
        assert (sent(loop, "kiln", "on"), max(meter(loop))) == ([False], 100)


def test_a_start_that_draws_little_within_the_interval_is_not_withheld_for_it():
    startup = "processes.kiln.startup={time: 20 min, power: 20 kW}"
    loop = following(WORKS, [{"kiln": OFF, "fan": FAN}, *BOTH], startup).run(15 * MINUTE, tick=5 * MINUTE)
    limited(loop, 150, 15, 30).run(2 * MINUTE, tick=10)
    assert (sent(loop, "kiln", "on"), meter(loop)[-1]) == ([False, True], 120)
