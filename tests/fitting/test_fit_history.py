import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from ehms.cli import app
from ehms.errors import InputError
from ehms.fitting import report
from ehms.fitting.recorded import fit_recorded
from ehms.fitting.traces import Recording, Trace, integrals
from ehms.history.store import History
from tests.sites import MONDAY, tiny_site

SITE = """
stores:
  wheat: {capacity: 900 t}
  flour: {capacity: 900 t, produce: 1 t per day, demand: 0.5 t/h}
processes:
  mill: {rate: 1 .. 2 t/h, power: 1 kW, takes: {wheat: 1}, makes: {flour: 1}}
  feed: {rate: 1 .. 4 t/h, power: 1 kW, makes: {wheat: 1}}
"""


def record(path, in_step=False, without=()):
    """A gateway that sends on change only, with the power 20 s behind the rate."""
    random, rows, now = np.random.default_rng(2), [], MONDAY
    wheat, flour, made = 100.0, 100.0, 0.0
    for index in range(60):
        mill = random.uniform(1, 2) * (index % 4 > 0)
        feed = 2 * mill if in_step else random.uniform(1, 4)
        values = {"mill/on": mill > 0, "mill/rate": mill, "feed/on": feed > 0, "feed/rate": feed}
        values |= {"wheat/level": wheat, "flour/level": flour, "flour/made": made}
        rows += [
            (*name.split("/"), now, value, True) for name, value in values.items() if name not in without
        ]
        if "mill/power" not in without:
            rows.append(("mill", "power", now + 20, 5 + 48 * mill if mill else 2, True))
            rows.append(("mill", "power", now + 5, 400, True))  # the motor's inrush
        hours = random.uniform(0.5, 1.5)
        now += hours * 3600
        wheat += (0.9 * feed - 1.25 * mill) * hours + (30 if index == 20 else 0)  # one delivery
        flour += (0.8 * mill - 0.5) * hours
        made = 0 if index == 30 else made + 0.8 * mill * hours  # one reset
    with History.open(str(path), "tiny") as history:
        history.add_telemetry(rows)
    return path


def fitted(path, asset="mill", start=-math.inf):
    with History.read(str(path)) as history:
        return fit_recorded(tiny_site(SITE), asset, Recording(history, start, math.inf), 60)


def test_curve_standby_and_ratios_come_from_the_history(tmp_path):
    site = tmp_path / "site.yaml"
    site.write_text("name: tiny\ntimezone: UTC\ntariff: {currency: EUR, energy: 1 EUR/kWh}" + SITE)
    arguments = ["fit", str(site), "--asset", "mill", "--history", str(record(tmp_path / "h.db")), "--json"]
    result = json.loads(CliRunner().invoke(app, arguments).stdout)
    assert result["site_lines"][1:] == [
        "power: 5 kW + 48 kWh/t",
        "standby_power: 2 kW",
        "takes: {wheat: 1.25 t/t}",
        "makes: {flour: 0.8 t/t}",
    ]


def test_without_a_totaliser_the_level_and_the_demand_give_the_ratio(tmp_path):
    result = fitted(record(tmp_path / "h.db", without=["flour/made", "mill/power"]))
    assert report.site_lines(result) == ["takes: {wheat: 1.25 t/t}", "makes: {flour: 0.8 t/t}"]
    assert "'mill/power' was not recorded" in result.warnings[0]


def test_processes_that_run_in_step_cannot_be_told_apart(tmp_path):
    result = fitted(record(tmp_path / "h.db", in_step=True))
    assert [ratio.store for ratio in result.ratios] == ["flour"]
    assert "takes wheat: cannot be told apart from 'feed'" in result.warnings[0]


def test_a_wrong_asset_or_an_empty_span_is_refused(tmp_path):
    path = record(tmp_path / "h.db")
    with pytest.raises(InputError, match="did you mean 'mill'"):
        fitted(path, "mil")
    with pytest.raises(InputError, match="too few samples"):
        fitted(path, start=MONDAY + 100 * 3600)


def test_a_signal_on_a_steady_beat_is_not_held_through_an_outage():
    beat = Trace.of([(60.0 * minute, 2.0) for minute in [*range(61), *range(120, 181)]])
    assert integrals(np.arange(4) * 3600.0, beat) == pytest.approx([2, np.nan, 2], nan_ok=True)
