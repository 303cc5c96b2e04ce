"""What waits before it is written, what does not, and what is thinned with age."""

import math

from ehms.domain.limit import Limit
from ehms.history.sample_buffer import SampleBuffer
from ehms.history.store import History
from ehms.history.upkeep import prune
from ehms.plugin.messages import Notification
from ehms.series.clock import DAY, HOUR
from ehms.sitefile.operation import KeepSpec
from tests.control.mills import MILL, RISING, hour
from tests.loop import Loop, loop_site
from tests.sites import MONDAY


def test_signals_take_turns_but_the_meter_never_waits():
    buffer = SampleBuffer()
    buffer.add(
        [(f"load{number}", "power", 0, 1, True) for number in range(44)] + [("grid", "power", 0, 1, True)]
    )
    # With 45 signals a round takes 60 s, so 15 have their turn in 20 s.
    assert [row[0] for row in buffer.take(20)] == [*(f"load{number}" for number in range(15)), "grid"]
    assert [len(buffer.take(20)), len(buffer.take(20)), len(buffer)] == [15, 14, 0]


def test_samples_and_the_checkpoint_wait_ten_seconds_and_a_stop_writes_them(tmp_path):
    loop = Loop(loop_site(MILL, prices=RISING), database=tmp_path / "h.db").run(30, tick=1)

    def stored():
        return loop.history.telemetry("grid", "power", 0, math.inf)[-1][0], loop.history.load("checkpoint")[0]

    assert stored() == (hour(0) + 20, hour(0) + 20)
    loop.controller.stop()
    assert stored() == (hour(0) + 29, hour(0) + 29)
    loop.history.close()


def test_a_crash_loses_nothing_that_was_acted_on(tmp_path):
    loop = Loop(loop_site(MILL, prices=RISING), database=tmp_path / "h.db").run(3, tick=1)
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    loop.deliver(Notification("override", {"action": "off", "asset": "mill", "for": "1 h", "by": "Ana"}))
    loop.kill()
    assert [override.by for override in loop.controller.overrides.active.values()] == ["Ana"]
    assert [limit.id for limit in loop.history.limits(0)] == ["a"]
    assert {row["id"] for row in loop.history.setpoints(0, math.inf)} == {s.id for s in loop.setpoints()}
    loop.history.close()


def test_old_meter_samples_are_thinned_to_one_a_minute(either_location):
    with History.open(either_location, "mill") as history:
        seconds = [*range(0, 180, 20), 2 * HOUR, 2 * HOUR + 1]
        history.add_telemetry([("grid", "power", MONDAY + second, 1, second != 60) for second in seconds])
        history.add_summaries([("grid", "power", MONDAY, 900, 1, 1, 1)])
        for _ in range(2):
            prune(history, MONDAY + 14 * DAY + 2 * HOUR, KeepSpec(summaries="1 d"))
        left = [time - MONDAY for time, _ in history.telemetry("grid", "power", 0, math.inf)]
        assert left == [0, 80, 120, 2 * HOUR, 2 * HOUR + 1]
        assert history.summaries("grid", "power", 0, math.inf) == [(MONDAY, 900, 1)]
