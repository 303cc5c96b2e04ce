from collections import Counter
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ehms.errors import InputError
from ehms.series.clock import DAY, HOUR, find_zone, floor_to, iso, local, parse_time
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series

BERLIN = ZoneInfo("Europe/Berlin")


def hourly(*intervals):
    return Series.of([(start * HOUR, end * HOUR, value) for start, end, value in intervals])


def grid(*hours):
    return TimeGrid(np.array(hours, dtype=float) * HOUR)


def test_a_local_time_reads_back():
    assert iso(parse_time("2026-07-01 14:00", BERLIN), BERLIN) == "2026-07-01T14:00:00+02:00"


@pytest.mark.parametrize(
    ("written", "zone", "message"),
    [
        ("2026-03-29 02:30", BERLIN, "does not exist"),
        ("2026-10-25 02:30", BERLIN, "occurs twice"),
        ("2026-07-01 14:00", None, "no offset"),
        ("noon", BERLIN, "not a time"),
        ("0001-01-01T00:00Z", None, "outside the years"),
    ],
)
def test_unclear_times_are_refused(written, zone, message):
    with pytest.raises(InputError, match=message):
        parse_time(written, zone)


def test_a_misspelt_zone_gets_a_hint():
    with pytest.raises(InputError, match="did you mean 'Europe/Berlin'"):
        find_zone("Europe/Berlim")


def test_boundaries_are_on_the_local_clock():
    india = ZoneInfo("Asia/Kolkata")
    assert floor_to(parse_time("2026-07-01 09:16", india), HOUR, india) == parse_time("2026-07-01T03:30Z")


def test_the_first_step_is_what_is_left_of_the_current_one():
    steps = TimeGrid.covering(parse_time("2026-07-01T09:16Z"), 1800, HOUR, UTC)
    assert [iso(edge)[11:16] for edge in steps.edges] == ["09:16", "09:30", "10:00"]
    assert TimeGrid.covering(HOUR + 2, 1800, HOUR, UTC).start == HOUR


@pytest.mark.parametrize(
    ("noon", "day", "steps"), [("2026-03-28 12:00", 29, 92), ("2026-10-24 12:00", 25, 100)]
)
def test_days_of_a_clock_change_have_other_lengths(noon, day, steps):
    starts = TimeGrid.covering(parse_time(noon, BERLIN), 900, 2 * DAY, BERLIN).starts
    assert Counter(local(start, BERLIN).day for start in starts)[day] == steps


def test_a_step_holds_its_start_but_not_its_end():
    assert [grid(0, 1, 3).index(hour * HOUR) for hour in (-1, 0, 1, 2.9, 3)] == [None, 0, 1, 1, None]


def test_hours_within():
    assert grid(0, 1, 3, 4).hours_within(0.5 * HOUR, 2 * HOUR).tolist() == [0.5, 1, 0]
    assert grid(0, 1, 3).hours_within(2 * HOUR, HOUR).tolist() == [0, 0]


def test_a_gap_has_no_value():
    values = hourly((2, 3, 7), (0, 1, 5)).at(np.array([-1, 0, 1, 2, 3]) * HOUR)
    np.testing.assert_equal(values, [np.nan, 5, np.nan, 7, np.nan])


def test_during_keeps_whole_intervals():
    assert hourly((0, 1, 1), (1, 3, 2), (3, 4, 3)).during(HOUR, 2 * HOUR).intervals() == [(HOUR, 3 * HOUR, 2)]


def test_newer_values_replace_older_ones():
    merged = hourly((0, 3, 1)).overlaid(hourly((1, 2, 9), (4, 5, 8)))
    assert merged.intervals() == hourly((0, 1, 1), (1, 2, 9), (2, 3, 1), (4, 5, 8)).intervals()


def test_resampling_weights_by_time():
    values, filled = hourly((0, 0.25, 40), (0.25, 2, 20)).resample(grid(0, 1, 2))
    assert (values.tolist(), filled.tolist()) == ([25, 20], [False, False])


def test_a_gap_takes_the_nearest_value_and_is_flagged():
    values, filled = hourly((0, 1, 10), (3, 4, 30)).resample(grid(0, 1, 2, 3, 4))
    assert (values.tolist(), filled.tolist()) == ([10, 10, 30, 30], [False, True, True, False])


@pytest.mark.parametrize("days", [1, 2, 30])
def test_the_last_day_repeats_after_the_end(days):
    day = hourly(*((hour, hour + 1, hour) for hour in range(24)))
    values, filled = day.resample(grid(*range(24 * days, 24 * days + 25)))
    assert values.tolist() == list(range(24))
    assert filled.all()


@given(
    st.lists(st.tuples(st.sampled_from([300, 900, 3600]), st.floats(-99, 99)), min_size=1),
    st.sampled_from([420, 900]),
)
def test_resampling_conserves_energy(pieces, step):
    lengths, values = np.array(pieces).T
    series = Series(np.cumsum(lengths) - lengths, np.cumsum(lengths), values)
    grid = TimeGrid(np.append(np.arange(0, lengths.sum(), step), lengths.sum()))
    assert series.resample(grid)[0] @ grid.hours == pytest.approx(values @ lengths / 3600, abs=1e-6)
