from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.forecasts import errors
from ehms.series.clock import DAY, HOUR, local, parse_time
from ehms.series.expectation import Knowledge
from ehms.series.forecast import forecast
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from tests.sites import MONDAY, shared, tiny_site


def hourly(values, start=MONDAY):
    starts = start + HOUR * np.arange(len(values))
    return Series(starts, starts + HOUR, np.array(values, float))


def ahead(past, hours=24, zone=UTC):
    end = past.ends[-1]
    return forecast(past, end, end + hours * HOUR, zone).means(TimeGrid(end + HOUR * np.arange(hours + 1.0)))


WORKDAY, REST = [1] * 8 + [10] * 8 + [1] * 8, [1] * 24
WEEK = WORKDAY * 5 + REST * 2


def test_a_monday_is_not_taken_for_the_sunday_before_it():
    assert ahead(hourly(WEEK)) == pytest.approx(WORKDAY)
    assert ahead(hourly(WEEK + WORKDAY * 5)) == pytest.approx(REST)


def test_a_plant_that_works_on_saturdays_is_learnt():
    assert ahead(hourly((WORKDAY * 6 + REST) * 3 + WORKDAY * 5)) == pytest.approx(WORKDAY)


def test_one_holiday_is_outweighed_by_the_working_days_before_it():
    assert ahead(hourly(WEEK * 5 + REST + WEEK[24:]))[8:16].min() > 7


def test_the_latest_departure_fades():
    values = ahead(hourly(WEEK * 2 + WORKDAY[:10] + [4]), 5)
    assert values[0] < 6 and list(values) == sorted(values) and values[-1] > 9


def test_the_local_clock_is_followed_over_its_change():
    zone, start = ZoneInfo("Europe/Berlin"), parse_time("2026-03-16T00:00+01:00")
    past = hourly([10 * (local(start + n * HOUR, zone).hour == 8) for n in range(14 * 24 - 1)], start)
    assert np.flatnonzero(ahead(past, 24, zone)).tolist() == [8]


@settings(max_examples=30)
@given(st.lists(st.floats(-100, 100) | st.none(), min_size=1, max_size=400))
def test_a_forecast_stays_within_what_was_seen(values):
    past = Series.of([(a, b, v) for a, b, v in hourly(values).intervals() if not np.isnan(v)])
    for value in forecast(past, MONDAY + 20 * DAY, MONDAY + 22 * DAY, UTC).values:
        assert past.values.min() - 1e-9 <= value <= past.values.max() + 1e-9


@pytest.mark.parametrize("name", ["steel works", "electroplating"])
def test_real_meters_are_forecast_better_than_by_last_week(name):
    ours, naive = errors(shared("meters").parent, name).values()
    assert ours[0] < naive[0] and ours[1] < naive[1]


def test_prices_beyond_a_file_come_from_like_days(tmp_path):
    rows = "".join(f"{local(a, UTC).isoformat()},{v}\n" for a, _, v in hourly(WEEK).intervals())
    (tmp_path / "p.csv").write_text(f"time,price\n{rows}")
    site = tiny_site("tariff: {energy: {file: p.csv, unit: EUR/kWh}}", folder=tmp_path)
    snapshot = site.snapshot(TimeGrid.covering(MONDAY + 7 * DAY - HOUR, HOUR, 25 * HOUR, UTC))
    assert snapshot.series["tariff.energy"]["price"] == pytest.approx([1, *WORKDAY])
    assert snapshot.filled["tariff.energy/price"].tolist() == [False] + [True] * 24


def test_a_live_value_corrects_its_profile_but_not_the_night():
    site = tiny_site("background: {sun: {power: {live: true, daily: {'10:00': 100, '14:00': 0}, unit: kW}}}")
    grid, key = TimeGrid.covering(MONDAY + 11 * HOUR, HOUR, 5 * HOUR, UTC), ("sun", "power")
    assert site.snapshot(grid, live={key: 140}).series["sun"]["power"] == pytest.approx(
        [140, 124.3, 114.7, 0, 0], abs=0.1
    )
    announced = {key: Knowledge(hourly([7], MONDAY + 15 * HOUR))}
    assert site.snapshot(grid, knowledge=announced).series["sun"]["power"].tolist() == [100, 100, 100, 0, 7]


def test_without_a_profile_the_latest_value_holds_wherever_no_forecast_reaches():
    site, key = tiny_site("background: {kiln: {power: {live: true, otherwise: 0 kW}}}"), ("kiln", "power")
    grid = TimeGrid.covering(MONDAY, HOUR, 3 * HOUR, UTC)
    for knowledge in (Knowledge(hourly([7], MONDAY + HOUR)), Knowledge(learnt=hourly([7], MONDAY + HOUR))):
        assert site.snapshot(grid, {}, (), {key: knowledge}, {key: 60}).series["kiln"]["power"].tolist() == [
            60,
            7,
            60,
        ]


def test_days_that_take_turns_begin_with_the_first_in_a_plan_from_midnight():
    site = tiny_site("background: {kiln: {power: {unit: kW, days: [[1], [2]]}}}")
    grid = TimeGrid.covering(MONDAY, 24 * HOUR, 72 * HOUR, UTC)
    assert site.snapshot(grid).series["kiln"]["power"].tolist() == [1, 2, 1]
