import re
from datetime import date
from zoneinfo import ZoneInfo

import pytest

from ehms.errors import InputError
from ehms.series.calendar import inside, parse_window, period_days
from ehms.series.clock import HOUR, local, parse_time
from ehms.series.grid import TimeGrid

BERLIN = ZoneInfo("Europe/Berlin")
MONDAY = parse_time("2026-06-01", BERLIN)


@pytest.mark.parametrize(
    ("window", "spans"),
    [
        ("Tuesday 6:00-8:30", ["Tue 06:00 Tue 08:30"]),
        ("fri 22:00 .. 06:00", ["Fri 22:00 Sat 06:00"]),
        ("sun 22:00 .. 06:00", ["Sun 22:00 Mon 06:00"] * 2),
        ("sun-mon 10:00 .. 24:00", ["Mon 10:00 Tue 00:00", "Sun 10:00 Mon 00:00"]),
        ("may-jun wed, sat", ["Wed 00:00 Thu 00:00", "Sat 00:00 Sun 00:00"]),
        ("nov-feb", []),
        ("2026-06-02 06:00 .. 2026-06-02T12:00Z", ["Tue 06:00 Tue 14:00"]),
        ("2026-06-02 .. 2026-06-04", ["Tue 00:00 Fri 00:00"]),
        ("2026-06-02", ["Tue 00:00 Wed 00:00"]),
    ],
)
def test_windows_in_one_week(window, spans):
    found = parse_window(window, BERLIN).spans(MONDAY, MONDAY + 168 * HOUR, BERLIN)
    assert [" ".join(f"{local(edge, BERLIN):%a %H:%M}" for edge in span) for span in found] == spans


@pytest.mark.parametrize(
    ("window", "cause"),
    [
        ("mon-fry", "did you mean 'fri'?"),
        ("6-22", "write a window like"),
        ("06:00 .. 25:00", "not a time of day"),
        ("06:00 .. 06:00", "starts when it ends"),
        ("24:00 .. 00:00", "starts at 24:00"),
        ("06:00-12:00, 13:00-18:00", "list several windows"),
        (",", "empty"),
        ("2026-06-05 .. 2026-06-01", "a later end"),
        ("2026-06-01 06:00 .. 14:00", "not a date or a time"),
        ("2026-06-01 06:00-14:00", "a later end"),
        ("2026-10-25 02:30 .. 2026-10-26", "occurs twice"),
    ],
)
def test_unclear_windows_are_refused(window, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse_window(window, BERLIN)


@pytest.mark.parametrize(
    ("day", "window", "hours"),
    [
        ("2026-03-29", "00:00 .. 06:00", 5),
        ("2026-03-29", "02:30 .. 04:00", 1),
        ("2026-10-25", "00:00 .. 06:00", 7),
        ("2026-10-25", "2026-10-25", 25),
    ],
)
def test_windows_follow_a_clock_change(day, window, hours):
    start = parse_time(day, BERLIN)
    [(opens, closes)] = parse_window(window, BERLIN).spans(start, start + 12 * HOUR, BERLIN)
    assert closes - opens == hours * HOUR


def test_a_step_is_inside_only_if_the_windows_together_cover_it():
    windows = [parse_window(text, BERLIN) for text in ("00:30 .. 01:40", "01:20 .. 02:45", "02:00 .. 02:30")]
    assert inside(windows, TimeGrid.covering(MONDAY, HOUR, 3 * HOUR, BERLIN), BERLIN).tolist() == [0, 1, 0]


def test_a_billing_month_begins_on_its_day():
    assert list(period_days("month", MONDAY, MONDAY, BERLIN, 15)) == [(date(2026, 5, 15), date(2026, 6, 15))]
