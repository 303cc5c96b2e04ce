"""APScheduler fires the timetable through stalls and jumps of the clock."""

import signal
import time
from datetime import UTC

import pytest

from ehms.control.timetable import Task, timetable
from ehms.control.triggers import Reason
from ehms.history.store import History
from ehms.series.clock import DAY, HOUR, iso
from ehms.service.scheduler import WallClockScheduler
from tests.brokers import wait_until
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, loop_site
from tests.service.processes import TIMEOUT
from tests.service.wall_clock import replace_clock
from tests.sites import MONDAY, ROOT


class Awaited(WallClockScheduler):
    """Lets APScheduler's thread catch up with a scripted clock before each tick."""

    lags = False

    def due(self, now):
        if self.lags:
            return []
        due = super().due(now)
        wait_until(lambda: all(job.next_run_time.timestamp() > now for job in self._scheduler.get_jobs()))
        return due + super().due(now)


@pytest.fixture(params=["ticks", "apscheduler"])
def loop(request, monkeypatch):
    site = loop_site(MILL, "control.deviation=100 %", "control.stale_after=9 h", prices=RISING)
    if request.param == "ticks":
        yield IdealLoop(site)
        return
    with Awaited(lambda: None) as scheduler:
        loop = IdealLoop(site, scheduler=scheduler)
        replace_clock(loop.controller.clock.now, monkeypatch.setattr)
        scheduler.load(timetable(site, MONDAY), MONDAY)
        yield loop


def cycles(loop):
    return [(iso(cycle.time)[11:16], *cycle.reasons) for cycle in loop.cycles()]


def test_a_stall_is_followed_by_exactly_one_cycle(loop):
    loop.run(30 * MINUTE).wait(3 * HOUR)
    loop.run(HOUR, tick=10 * MINUTE)
    assert cycles(loop) == [("00:00", "start"), ("03:30", "schedule"), ("04:00", "schedule")]


@pytest.mark.parametrize(
    ("jump", "expected"),
    [
        (2 * HOUR, [("03:30", "the clock jumped", "schedule"), ("04:00", "schedule"), ("05:00", "schedule")]),
        (10 * MINUTE, [("01:40", "the clock jumped"), ("02:00", "schedule"), ("03:00", "schedule")]),
        (-HOUR, [("00:30", "the clock jumped"), ("01:00", "schedule"), ("02:00", "schedule")]),
    ],
)
def test_a_jump_of_the_clock_starts_one_cycle_and_the_schedule_goes_on(loop, jump, expected):
    loop.run(90 * MINUTE)
    loop.clock_error = jump
    loop.run(100 * MINUTE, tick=10 * MINUTE)
    assert cycles(loop) == [("00:00", "start"), ("01:00", "schedule"), *expected]


def test_a_small_step_back_across_a_boundary_repeats_no_cycle(loop):
    loop.run(HOUR).run(5)
    loop.clock_error = -20
    loop.run(MINUTE, tick=10)
    assert cycles(loop) == [("00:00", "start"), ("01:00", "schedule")]


@pytest.mark.parametrize("loop", ["apscheduler"], indirect=True)
def test_a_boundary_that_another_cycle_has_served_starts_no_second_one(loop):
    loop.run(HOUR)
    loop.scheduler.lags = True
    loop.controller.request(Reason.OVERRIDE)
    loop.exchange()
    loop.scheduler.lags = False
    loop.exchange()
    assert cycles(loop) == [("00:00", "start"), ("01:00", "override")]


@pytest.fixture
def fired_at(monkeypatch):
    """Sets the clock, and gives the tasks that then fire."""
    clock = [MONDAY]
    replace_clock(lambda: clock[0], monkeypatch.setattr)
    with Awaited(lambda: None) as scheduler:
        scheduler.load(timetable(loop_site(MILL, "history.backup={}"), MONDAY), MONDAY)

        def fired_at(moment):
            clock[0] = moment
            return [job.task for job in scheduler.due(moment) if job.task is not Task.READ_FILES]

        yield fired_at


def test_jobs_that_are_due_together_fire_with_the_cycle_last(fired_at):
    fired_at(hour(3) - 1)
    assert fired_at(hour(3)) == [Task.LEARN, Task.PRUNE, Task.BACK_UP, Task.CYCLE]


@pytest.mark.parametrize("days", [0, 50 * 365])
def test_missed_jobs_run_once_except_pruning(fired_at, days):
    fired = fired_at(hour(5) + days * DAY + MINUTE)
    assert sorted(task.name for task in fired) == ["BACK_UP", "CYCLE", "LEARN"]
    assert fired_at(hour(5) + days * DAY + 2 * MINUTE) == []


def test_no_job_is_silenced_by_a_jump_back(fired_at):
    assert fired_at(hour(3) - 30 * DAY - 1) == []
    assert fired_at(hour(3) - 30 * DAY) == [Task.LEARN, Task.PRUNE, Task.BACK_UP, Task.CYCLE]


@pytest.mark.slow
def test_the_running_service_keeps_its_timetable_through_a_reload_a_stall_and_jumps(works):
    """It runs in shadow mode with no plant, so that only the clock starts cycles."""
    offset, backups = works.folder / "offset", works.folder / "backups"

    def set_clock(moment):
        (works.folder / "draft").write_text(str(moment - time.time()))
        (works.folder / "draft").replace(offset)

    def recorded():
        with History.read(str(works.folder / "ehms.db")) as history:
            return [history.cycle(number + 1) for number in range(history.count_cycles())]

    def next_cycles(since, until):
        """Waits for two cycles that began within this span."""

        def within():
            return [cycle for cycle in recorded() if since <= cycle.time < until]

        wait_until(lambda: len(within()) >= 2, TIMEOUT)
        return within()

    set_clock(hour(2))
    program = ("tests.service.wall_clock", offset)
    service = works.launch("run", "--mode=shadow", "--no-web", program=program, cwd=ROOT)
    wait_until(lambda: works.said("plan"), TIMEOUT)
    works.file.write_text(works.file.read_text() + 'history: {backup: {at: "03:00"}}')
    service.send_signal(signal.SIGHUP)
    wait_until(lambda: sum("start" in cycle.reasons for cycle in recorded()) == 2, TIMEOUT)
    first = len(recorded())

    service.send_signal(signal.SIGSTOP)
    time.sleep(12)  # more than two cycles
    resumed = time.time() + float(offset.read_text())
    service.send_signal(signal.SIGCONT)
    assert [cycle.reasons for cycle in next_cycles(resumed, hour(3))[:2]] == [["schedule"]] * 2
    assert not backups.exists()

    for moment in (hour(4), hour(1)):
        set_clock(moment)
        jumped, following, *_ = next_cycles(moment, moment + HOUR)
        assert "the clock jumped" in jumped.reasons and following.reasons == ["schedule"]
    slots = [iso(cycle.time // 5 * 5, UTC) for cycle in recorded()[first:]]
    assert len(slots) == len(set(slots))

    wait_until(lambda: "backed up the history" in works.log(), TIMEOUT)
    assert [path.name[:17] for path in backups.iterdir()] == ["works-20260601T04"]
    backups.rename(works.folder / "moved")
    backups.write_text("a file is in the folder's place")
    set_clock(hour(3))
    assert "File exists" in works.await_alarm("backup")
    service.terminate()
    assert service.wait(30) == 0
    works.launch("run", "--mode=shadow", "--no-web", program=program, cwd=ROOT)
    wait_until(lambda: sum("start" in cycle.reasons for cycle in recorded()) == 3, TIMEOUT)
    with History.read(str(works.folder / "ehms.db")) as history:
        wait_until(lambda: "clock" not in [alarm.key for alarm in history.open_alarms()], TIMEOUT)
        assert "backup" in [alarm.key for alarm in history.open_alarms()]
    assert "Traceback" not in works.log()
