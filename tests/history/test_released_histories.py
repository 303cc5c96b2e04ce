"""Histories that earlier releases wrote while they ran a site with every kind of asset.

Each is the compressed `.dump` of a SQLite file, named for the release's commit. Never edit one.
"""

import gzip
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from ehms.domain.snapshot import Snapshot
from ehms.history.store import History
from ehms.planning.plan import Plan
from ehms.planning.verify import verify
from ehms.plugin import Stateful
from ehms.site.loading import recorded_site
from tests.sites import ehms_json

DUMPS = sorted(Path(__file__).with_name("releases").glob("*.sql.gz"))


@pytest.fixture(params=DUMPS, ids=lambda dump: dump.name.split(".")[0])
def database(request, tmp_path):
    with closing(sqlite3.connect(tmp_path / "ehms.db")) as connection:
        connection.executescript(gzip.decompress(request.param.read_bytes()).decode())
    return str(tmp_path / "ehms.db")


def test_each_recorded_plan_still_verifies_at_its_recorded_cost(database):
    with History.open(database, "tiny") as history:
        cycles = [history.cycle(number + 1) for number in range(history.count_cycles())]
        site = recorded_site(history.site(cycles[0].site_revision))
    assert len(cycles) == 4
    for cycle in cycles:
        snapshot, plan = Snapshot.from_json(cycle.snapshot), Plan.model_validate(cycle.plan)
        assert holds(snapshot.to_json(), cycle.snapshot)
        result = verify(
            site, replace(snapshot, terminal_targets=plan.outlook), plan.setpoints(), plan.accepted_misses
        )
        assert result.bill.total == pytest.approx(plan.cost, abs=1e-5)


def holds(whole, part):
    """Whether all of a stored state is still there. A later release may add keys."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    return whole == part


def test_every_recorded_state_reads_back_whole(database):
    with History.open(database, "tiny") as history:
        site, (time, checkpoint) = recorded_site(history.site(1)), history.load("checkpoint")
    assert checkpoint["states"].keys() == site.having(Stateful).keys()
    for name, asset in site.having(Stateful).items():
        state = asset.state(site.at_moment(time, checkpoint["states"]))
        assert holds(state.model_dump(mode="json"), checkpoint["states"][name]), name


def test_a_recorded_cycle_replays(database):
    again = ehms_json("replay", "3", "--history", database)
    assert again["verified"] and again["cost"] == pytest.approx(again["recorded_cost"], rel=0.01)
