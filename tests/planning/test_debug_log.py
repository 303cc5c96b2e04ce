"""The phases of planning, as `--verbose` shows them."""

import logging
import re
from dataclasses import replace

import pytest

from ehms.planning.planner import make_plan
from ehms.planning.worker import Worker
from tests.milp.cases import mill_due, untimed
from tests.sites import snapshot_of

PRICES = [3, 1, 4, 2]


def without_times(messages):
    return [re.sub(r"\d+\.\d{3} s$", "... s", message) for message in messages]


def test_each_rank_and_method_is_logged_with_its_objective_bound_and_seconds(caplog):
    caplog.set_level(logging.DEBUG, "ehms")
    site = mill_due("5 t per day by 04:00")
    make_plan(site, snapshot_of(site, PRICES), untimed(gap=0))
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
    assert re.fullmatch(r"linearisation round 0: \d+ columns, \d+ rows", caplog.messages[0])
    assert without_times(caplog.messages[1:]) == [
        "minimising cost, with no shortfall",
        "minimising the shortfalls and the cost, as one weighted sum",
        "diving: objective 220, bound 220, ... s",
        "minimising production, with the higher ranks held at their least",
        "the solution so far: objective 0.2, bound 0, ... s",
        "minimising cost, with each rank held at its least",
        "the solution so far: objective 100, bound -inf, ... s",
        "linearisation round 0: verified, objective 100, bound 100, ... s",
        "planned: objective 100, bound 100, ... s",
    ]


def test_the_look_ahead_is_logged(caplog):
    caplog.set_level(logging.DEBUG, "ehms")
    site = mill_due("2 t per day by 04:00", "tariff.demand.price=4 EUR/kW")
    snapshot = snapshot_of(site, PRICES)
    make_plan(site, replace(snapshot, typical_day=snapshot, next_days=snapshot), untimed())
    assert {
        "look-ahead: planning a typical day",
        "look-ahead: the peak aims are {'tariff.demand': 10.0} kW",
        "look-ahead: planning the next days in 4 steps",
    } <= set(caplog.messages)


@pytest.mark.parametrize("level", [logging.DEBUG, logging.INFO], ids=["debug", "info"])
def test_the_worker_logs_to_standard_error_at_its_parents_level(caplog, capfd, level):
    caplog.set_level(level, "ehms")
    site = mill_due("2 t per day by 04:00")
    with Worker() as worker:
        worker.plan(site, snapshot_of(site, PRICES), untimed(gap=0))
    out, err = capfd.readouterr()
    assert out == ""
    assert ("DEBUG   diving: objective 30, bound 30" in err) if level == logging.DEBUG else err == ""
