import csv
import math

import pytest

from ehms.domain.limit import Limit
from ehms.errors import NoResultError
from ehms.history.store import History
from ehms.history.upkeep import inert, prune
from ehms.series.clock import DAY, HOUR
from ehms.sitefile.operation import KeepSpec
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, ehms


def test_ninety_days_stay_bounded_and_billing_data_whole(either_location):
    with History.open(either_location, "mill") as history:
        revision = history.add_site({})
        history.add_limit(MONDAY, Limit("a", MONDAY, MONDAY + HOUR, 5))
        for now in range(int(MONDAY), int(MONDAY + 90 * DAY), int(6 * HOUR)):
            history.add_telemetry([("grid", "power", now, 1, True), ("mill", "rate", now, 2, True)])
            history.add_summaries([("mill", "rate", now, 900, 2, 2, 2)])
            history.add_cycle(now, [], revision, {}, {}, {}, None)
            prune(history, now, KeepSpec(summaries="60 d"))
        assert len(history.telemetry("mill", "rate", 0, math.inf)) == 14 * 4 + 1
        assert len(history.summaries("mill", "rate", 0, math.inf)) == 60 * 4 + 1
        assert history.count_cycles() == 30 * 4 + 1
        assert (len(history.telemetry("grid", "power", 0, math.inf)), len(history.limits(0))) == (360, 1)


def test_a_summary_is_weighed_by_time():
    loop = IdealLoop(loop_site(MILL, prices=RISING)).run(5 * MINUTE)
    loop.offsets["grid", "power"] = 1.5
    loop.run(15 * MINUTE, tick=MINUTE)
    assert loop.history.summaries("grid", "power", 0, math.inf) == [(hour(0), 900, 21)]


def test_only_one_service_at_a_time_can_claim_a_history(either_location):
    with History.open(either_location, "mill") as second:
        with History.open(either_location, "mill") as first:
            first.claim()
            with pytest.raises(NoResultError, match="another copy"):
                second.claim()
        second.claim()


@pytest.mark.slow
def test_a_backup_beside_a_running_service_opens_and_restores(either_location, tmp_path, postgres):
    loop = IdealLoop(loop_site(MILL, prices=RISING), database=either_location).run(2 * HOUR)
    copy, restored = tmp_path / "copy.db", postgres.new_database()
    assert ehms("backup", copy, "--history", either_location).returncode == 0
    assert "exists already" in ehms("backup", copy, "--history", either_location).stderr
    assert ehms("backup", restored, "--history", copy).returncode == 0
    with History.open(restored, "tiny") as history:
        assert history.last_cycle() == loop.history.last_cycle()
        assert history.load("checkpoint") == loop.history.load("checkpoint")
        assert history.add_cycle(0, [], 1, {}, {}, None, None) == 3
    loop.history.close()


def test_an_export_holds_no_formula(tmp_path):
    loop = Loop(loop_site(MILL, prices=RISING), database=tmp_path / "h.db")
    loop.refusing["mill"] = "=HYPERLINK(1)"
    loop.offsets["mill", "power"] = -1.5
    loop.run(2 * HOUR)
    done = ehms("export", "--history", tmp_path / "h.db", "-o", tmp_path / "out", "--to=2026-06-01T01:30")
    assert done.returncode == 0, done.stderr

    def rows(name):
        return list(csv.DictReader((tmp_path / "out" / f"{name}.csv").read_text("utf-8-sig").splitlines()))

    assert rows("acks")[0]["reason"] == "'=HYPERLINK(1)"
    sample = {
        "asset": "mill",
        "signal": "power",
        "time": "2026-06-01T00:00:00+00:00",
        "value": "-1.5",
        "good": "True",
    }
    assert sample in rows("telemetry")
    assert [inert(text) for text in ("a-b", " @x", "a;=1", "\t+1")] == ["a-b", "' @x", "a;'=1", "'\t'+1"]
