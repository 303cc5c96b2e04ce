import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR, parse_time
from tests.assets.parts.machines import press, press_text
from tests.loop import IdealLoop, loop_site
from tests.sites import MONDAY, plan_of, tiny_site, told

EVENING = MONDAY - 3 * HOUR


def test_the_most_hours_count_from_midnight_to_midnight():
    plan = plan_of(press("max_run_per_day: 2 h"), [-1, -2, -3, -3, -2, -1], EVENING)
    assert told(plan, "press", "on") == [0, 1, 1, 1, 1, 0]


def test_the_hours_that_it_has_run_at_first_count():
    site = press("max_run_per_day: 4 h, initial: {running: true, for: 9 h}")
    assert told(plan_of(site, [-3, -2, -1], MONDAY + 3 * HOUR), "press", "on") == [1, 0, 0]


@pytest.mark.parametrize(("starts", "on"), [(3, [1, 0, 1, 0, 1]), (2, [1, 1, 1, 0, 1]), (0, [0] * 5)])
def test_the_most_starts(starts, on):
    assert told(plan_of(press(f"max_starts_per_day: {starts}"), [-5, 1, -5, 2, -5]), "press", "on") == on


def test_the_least_hours_and_starts_go_to_the_cheapest_times():
    prices = [5] * 10 + [1, 2, 3] + [5] * 10 + [4]
    assert plan_of(press("min_run_per_day: 3 h"), prices).cost == pytest.approx(60)
    assert plan_of(press("min_starts_per_day: 3"), prices).cost == pytest.approx(10 + 30 + 40)


def test_a_window_that_is_too_short_is_reported_and_a_day_without_one_asks_nothing():
    site = press("min_run_per_day: 3 h, window: 'mon 06:00 .. 08:00'")
    [miss] = plan_of(site, [1] * 48).shortfalls
    assert miss.rule == "runs too little on 2026-06-01" and miss.amount == pytest.approx(1, abs=0.02)


def test_a_day_that_is_first_seen_at_noon_asks_for_its_share():
    assert plan_of(press("min_run_per_day: 4 h"), [1] * 12, MONDAY + 12 * HOUR).cost == pytest.approx(20)


def test_the_day_on_which_the_clocks_go_back_has_25_hours():
    site = tiny_site("timezone: Europe/Berlin" + press_text("max_run_per_day: 1 h"))
    plan = plan_of(site, [-1] * 23 + [-2, -3, -1], parse_time("2026-10-25T00:00+02:00"))
    assert told(plan, "press", "on") == [0] * 24 + [1, 1]


def test_the_counts_survive_new_plans_and_a_restart():
    text = press_text("max_run_per_day: 3 h, max_starts_per_day: 2")
    loop = IdealLoop(loop_site(text, "control.horizon=2 h", prices=[-1, 9, 9, -1, 9, 9, -1])).run(5 * HOUR)
    loop.restart()
    assert loop.run(20 * HOUR).did("press", "on") == [1, 0, 0, 1] + [0] * 20 + [1]
    assert not loop.faults()


def test_a_short_horizon_keeps_pace_with_the_least_hours():
    loop = IdealLoop(loop_site(press_text("min_run_per_day: 20 h"), "control.horizon=3 h")).run(24 * HOUR)
    assert sum(loop.did("press", "on")) == 20 and not loop.faults()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("min_run_per_day: 3 h, max_run_per_day: 2 h", "min_run_per_day: is more than 'max_run_per_day'"),
        ("min_run_per_day: 25 h", "min_run_per_day: is longer than a day"),
        ("max_run_per_day: 10 min", "max_run_per_day: is less than one step"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        press(keys)
