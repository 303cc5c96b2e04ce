"""A kWh counter's readings, turned into powers."""

import math

import pytest

from ehms.control.inputs.counter import Counter


def counted(values, times=None):
    """A counter of a 200 kW site, read once a minute, with the faults that it named."""
    counter = Counter(200, 1000, 600, {})
    times = times or range(0, 60 * len(values), 60)
    faults = [counter.take(time, value) for time, value in zip(times, values, strict=True)]
    return counter, [fault for fault in faults if fault]


def powers(counter):
    return [None if math.isnan(span.kw) else round(span.kw, 1) for span in counter.spans]


@pytest.mark.parametrize("wrap", [1e3, 1e6, 2**16, 2**32 / 1000, 2**24 / 100])
def test_the_energy_across_a_rollover_is_counted(wrap):
    counter, faults = counted([wrap - 2.51, wrap - 1.01, 0.49, 1.99])
    assert (powers(counter), faults) == ([90, 90, 90], [])


@pytest.mark.parametrize("glitch", [0, 510.01, 9e9])
def test_one_glitch_loses_no_energy(glitch):
    counter, faults = counted([499.01, 500.01, glitch, 502.01])
    assert powers(counter) == [60, 60]
    assert "set aside" in faults[0]


def test_a_repeated_zero_is_no_reset():
    assert powers(counted([499.01, 500.01, 0, 0, 503.01])[0]) == [60, 60]


@pytest.mark.parametrize("new", [0, 17.5, 1002.01, 77_000])
def test_a_reset_or_a_jump_counts_for_nothing(new):
    counter, faults = counted([989.01, 990.01, new, new + 2])
    assert powers(counter) == [60, None, 120]
    assert "reset" in faults[0]


def test_a_load_far_above_the_rating_counts_once_it_goes_on():
    counter, faults = counted([10.01, 11.01, 21.01, 31.01])
    assert (powers(counter), faults) == ([60, 600, 600], [])


def test_jitter_does_not_shake_the_power():
    times = [0, 60, 121, 179, 240, 302, 360, 417]
    counter, _ = counted([0.01 + 2 * n for n in range(8)], times)
    assert counter.power(417) == pytest.approx(120, rel=0.01)


@pytest.mark.parametrize("on_change", [False, True])
@pytest.mark.parametrize("kw", [6, 45, 330])
def test_whole_kwh_give_a_steady_power_that_falls_when_the_load_stops(kw, on_change):
    counter, seen = Counter(200, 1000, 600, {}), []
    for second in range(7200):
        value = math.floor(500 + 0.99 * (not on_change) + kw * min(second, 3600) / 3600)
        if not (on_change and counter.latest and value == counter.latest.value):
            assert counter.take(second, value) is None
        seen.append(counter.power(second) or 0)
    assert max(seen) < 1.1 * kw
    assert min(seen[1300:3600]) > 0.9 * kw
    assert seen[-1] < 1.2
    assert sum(span.kw * (span.end - span.start) for span in counter.spans) / 3600 == pytest.approx(kw, abs=1)


def test_a_site_that_draws_nothing_has_a_power():
    assert counted([500, 500])[0].power(60) == 0


def test_the_mean_over_a_gap_is_not_the_present_power():
    counter, _ = counted([0.01, 1.01, 121.01], [0, 60, 3660])
    assert counter.spans[-1] == (60, 3660, pytest.approx(120), True)
    assert counter.power(3660) is None


@pytest.mark.parametrize(("poll", "refresh"), [(1, 10), (1, 60), (5, 30), (10, 60), (7, 60), (30, 60)])
@pytest.mark.parametrize("phase", [0, 23])
def test_a_register_that_is_polled_faster_than_it_moves_gives_a_steady_power(poll, refresh, phase):
    counter, seen = Counter(200, 1000, 600, {}), {}
    for second in range(0, 1500, poll):
        refreshed = min((second + phase) // refresh * refresh, 1200)
        assert counter.take(second, round(500.013 + 91.3 * refreshed / 3600, 3)) is None
        seen[second] = counter.power(second)
    assert max(kw or 0 for kw in seen.values()) < 1.15 * 91.3
    assert min(kw for second, kw in seen.items() if 180 <= second < 1170) > 0.85 * 91.3
    assert seen[max(seen)] == 0


def test_one_standstill_is_not_taken_for_a_slow_register():
    counter, kwh = Counter(200, 1000, 600, {}), 500.013
    for second in range(400):
        kwh += 91.3 / 3600 * (second < 100 or 200 <= second < 370)
        counter.take(second, round(kwh, 3))
    assert counter.power(399) == 0


@pytest.mark.parametrize("stops", range(60, 72, 2))
def test_a_standstill_shows_after_ten_seconds_wherever_it_begins(stops):
    counter = Counter(200, 1000, 600, {})
    for second in range(0, stops + 11, 2):
        counter.take(second, round(500 + 47 * min(second, stops) / 3600, 2))
    assert counter.power(stops + 10) == pytest.approx(3.6)  # less than one step of 0.01 kWh in 10 s


@pytest.mark.parametrize("kw", [15, 30, 47])
def test_a_fast_counter_tells_a_power_after_its_first_span(kw):
    counter = Counter(200, 1000, 600, {})
    for second in range(0, 17, 2):
        counter.take(second, round(500 + kw * second / 3600, 2))
    assert counter.power(16) == pytest.approx(kw, abs=3.6)


def test_a_coarse_counter_tells_no_power_until_it_has_taken_two_steps():
    counter, told = Counter(200, 1000, 600, {}), {}
    for second in range(100):  # 60 kW take a step at 29 s, and the next at 89 s
        counter.take(second, 5000 + (second + 31) // 60)
        told[second] = counter.power(second)
    assert (told[30], told[80], told[90]) == (None, None, pytest.approx(60))


@pytest.mark.parametrize(("poll", "refresh"), [(2, 30), (5, 60), (1, 15)])
@pytest.mark.parametrize("event", ["rollover", "reset", "restart", "long restart", "lost link"])
@pytest.mark.parametrize("moment", [600, 611, 623])
def test_a_slow_register_is_still_known_as_one_after_an_event(poll, refresh, event, moment):
    counter, seen, faults = Counter(200, 1000, 600, {}), {}, []
    back = moment + {"restart": 20, "long restart": 100, "lost link": 45}.get(event, 0)
    for second in range(0, 1000, poll):
        if moment <= second < back:
            counter = counter if event == "lost link" else Counter(200, 1000, 600, counter.checkpoint())
            continue
        kwh = 91.3 * (second // refresh * refresh - moment) / 3600
        kwh = {"rollover": kwh % 1e5, "reset": kwh + 4321 * (kwh < 0)}.get(event, kwh + 4321)
        faults += filter(None, [counter.take(second, round(kwh, 2))])
        seen[second] = counter.power(second)
    assert len(faults) == (event == "reset")
    kw = [kw for second, kw in seen.items() if second >= 300]
    assert kw == pytest.approx([91.3] * len(kw), rel=0.15)
