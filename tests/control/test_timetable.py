"""When each job is due."""

import math
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ehms.control.timetable import Task, timetable
from ehms.series.clock import DAY, HOUR, iso, parse_time
from tests.brokers import HOST, wait_until
from tests.control.mills import MILL, RISING
from tests.loop import MINUTE, Loop, loop_site


def next_times(task, start, *settings):
    site, moment, times = loop_site(MILL, *settings), parse_time(start), []
    (job,) = (job for job in timetable(site, moment) if job.task is task)
    for _ in range(3):
        moment = job.next_after(moment)
        times.append(iso(moment, site.zone)[8:].replace(":00+", "+"))
    return " ".join(times)


@pytest.mark.parametrize(
    ("zone", "every", "start", "expected"),
    [
        ("Europe/Berlin", "6 h", "2026-03-29T00:00+01:00", "29T06:00+02:00 29T12:00+02:00 29T18:00+02:00"),
        ("Europe/Berlin", "2 h", "2026-03-29T00:00+01:00", "29T03:00+02:00 29T04:00+02:00 29T06:00+02:00"),
        ("Europe/Berlin", "6 h", "2026-10-25T00:00+02:00", "25T06:00+01:00 25T12:00+01:00 25T18:00+01:00"),
        ("Europe/Berlin", "30 min", "2026-10-25T02:10+02:00", "25T02:30+02:00 25T02:00+01:00 25T02:30+01:00"),
        (
            "Asia/Kathmandu",
            "90 min",
            "2026-06-01T00:00+05:45",
            "01T01:30+05:45 01T03:00+05:45 01T04:30+05:45",
        ),
        (
            "Australia/Lord_Howe",
            "1 h",
            "2026-04-05T00:00+11:00",
            "05T01:00+11:00 05T02:00+10:30 05T03:00+10:30",
        ),
    ],
)
def test_cycles_follow_the_local_clock(zone, every, start, expected):
    assert next_times(Task.CYCLE, start, f"timezone={zone}", f"control.every={every}") == expected


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2026-03-28T00:00Z", "28T02:30+01:00 29T03:00+02:00 30T02:30+02:00"),
        ("2026-10-24T00:00Z", "24T02:30+02:00 25T02:30+02:00 26T02:30+01:00"),
    ],
)
def test_a_backup_is_due_once_on_a_day_that_skips_or_repeats_its_time(start, expected):
    assert next_times(Task.BACK_UP, start, "timezone=Europe/Berlin", "history.backup={at: 02:30}") == expected


def test_no_backup_is_made_unless_the_site_asks():
    assert Task.BACK_UP not in {job.task for job in timetable(loop_site(MILL), 0)}


def test_old_samples_are_deleted_but_not_just_after_a_jump_of_the_clock():
    loop = Loop(loop_site(MILL, "history.keep.samples=1 d", prices=RISING)).run(MINUTE)

    def oldest():
        return loop.history.telemetry("mill", "on", 0, math.inf)[0][0]

    loop.clock_error = 2 * DAY
    loop.run(14 * MINUTE, tick=5 * MINUTE)
    assert oldest() == loop.start
    loop.run(10 * MINUTE, tick=5 * MINUTE)
    assert oldest() > loop.start + DAY


def test_a_url_is_fetched_at_its_interval_but_no_faster_on_a_fast_clock(tmp_path):
    asked = []

    class Prices(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(
                f"time,p [EUR/kWh]\n2026-06-01T00:00Z,{len(asked)}\n2026-06-01T01:00Z,9".encode()
            )

    with ThreadingHTTPServer((HOST, 0), Prices) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{HOST}:{server.server_port}/p"
        loop = Loop(loop_site(MILL, f"tariff.energy={{url: '{url}', every: 2 h}}", folder=tmp_path))
        loop.run(3 * HOUR)
        loop.site.price._answered -= 2 * HOUR  # as if real time had kept pace
        loop.run(HOUR, tick=30 * MINUTE)
        assert (len(asked), loop.site.price._fetching) == (1, None)
        wait_until(lambda: f"{url} was read again" in loop.run(1).cycles()[-1].reasons)
        assert len(asked) == 2
        server.shutdown()
