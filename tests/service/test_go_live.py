"""The list with which `ehms check --live` ends."""

import json
import subprocess
import sys
import time

import pytest

from ehms.plugin.messages import Reading
from ehms.series.clock import iso
from ehms.service.go_live import check_export, check_guard, check_meter, check_signals
from ehms.service.listening import Heard
from tests.brokers import wait_until
from tests.control.mills import MILL
from tests.sites import MONDAY, ehms, tiny_site

# At 2 t/h the mill draws 20 kW, so the loads add up to 25 kW.
SITE = f"{MILL}background: {{lights: 5 kW}}\n"


def meter(site=SITE, earlier_rates=(), **values):
    values = {"mill_on": 1, "mill_rate": 2, "flour_level": 0} | values
    readings = [
        Reading(*name.split("_"), value, MONDAY) for name, value in values.items() if value is not None
    ]
    site = tiny_site(site)
    known = {(r.asset, r.signal): r for r in readings if (r.asset, r.signal) in site.signals()}
    earlier = [known | {("mill", "rate"): Reading("mill", "rate", rate, MONDAY)} for rate in earlier_rates]
    return check_meter(site, known, MONDAY, earlier)


@pytest.mark.parametrize(
    ("kw", "ok", "hint"),
    [
        (27, True, "it reads 27.0 kW"),
        (29, False, "a load is missing"),
        (21, False, "draws less"),
        (-25, False, "sign"),
        (25_000, False, "unit"),
        (0, False, "unit"),
    ],
)
def test_the_meter_is_compared_with_the_sum_of_the_loads(kw, ok, hint):
    check = meter(grid_power=kw)
    assert check.ok is ok and hint in check.detail and "add up to 25.0 kW" in check.detail


def test_the_meter_is_not_judged_on_lacking_signals_or_an_idle_plant():
    assert meter().ok is None
    assert meter(grid_power=25, mill_on=None).ok is None
    assert meter(MILL, grid_power=0, mill_on=0, mill_rate=0).ok is None


def test_a_slow_meter_is_not_blamed_for_loads_that_have_just_changed():
    """The loads went from 15 to 25 kW."""
    assert meter(grid_power=20, earlier_rates=[1]).ok is None
    assert meter(grid_power=10, earlier_rates=[1]).ok is False


def test_lacking_signals_and_links_and_the_guard_are_named():
    site = tiny_site(SITE)
    check = check_signals(site, {"mqtt://a": False}, site.signals().keys() - {("mill", "on")})
    assert not check.ok and check.detail.endswith("lacking: mill/on; no connection to mqtt://a")
    assert not check_guard(site).ok
    assert check_guard(tiny_site(SITE, "guard.shed=[mill]")).detail == "it may shed mill"


@pytest.mark.slow
def test_the_live_check_ends_with_the_list_and_neither_publishes_nor_opens_a_session(works):
    for signal, value in {"grid/power": 20.5, "mill/on": True, "mill/rate": 2}.items():
        sample = {"value": value, "time": iso(time.time())}
        works.heard.publish(f"ehms/works/telemetry/{signal}", sample, retain=True)
    wait_until(lambda: len(works.heard.messages) == 3)
    line = ("check", works.folder, "--live", "--set=control.stale_after=1 h")
    done, report = ehms(*line), json.loads(ehms(*line, "--json").stdout)
    assert done.returncode == 0
    assert [line.split()[:2] for line in done.stdout.splitlines()[-4:]] == [
        ["ok", "signals"],
        ["ok", "meter"],
        ["NO", "guard"],
        ["NO", "broker"],
    ]
    assert [check["ok"] for check in report["go_live"]] == [True, True, False, False]
    assert "open to anyone" in report["go_live"][-1]["detail"]
    assert len(works.heard.messages) == 3 and ", c0," not in works.broker.log()


@pytest.mark.slow
def test_a_counter_is_enough_for_the_meter(works):
    """0.5 kWh in a minute are 30 kW, against the mill's 20."""

    def publish(signal, value, moment, retain=False):
        works.heard.publish(f"ehms/works/telemetry/{signal}", {"value": value, "time": iso(moment)}, retain)

    command = [sys.executable, "-m", "ehms", "check", works.folder, "--live", "--json", "--wait=200"]
    with subprocess.Popen([*command, "--set=control.stale_after=1 h"], stdout=subprocess.PIPE) as check:
        now = time.time()
        # The first reading is retained, so the check hears it first whenever it begins to listen.
        publish("grid/energy", 100.01, now - 60, retain=True)
        while check.poll() is None:
            for signal, value in {"mill/on": 1, "mill/rate": 2, "grid/energy": 100.51}.items():
                publish(signal, value, now)
            time.sleep(0.2)
        signals, verdict, *_ = json.load(check.stdout)["go_live"]
    assert signals["ok"] and verdict["ok"] is False
    assert "reads 30.0 kW, and the loads add up to 20.0 kW" in verdict["detail"]


@pytest.mark.parametrize(("exports", "found"), [(False, ["export"]), (True, [])])
def test_a_battery_behind_a_counter_of_imports_is_named(exports, found):
    site = tiny_site(f"{SITE}batteries: {{accu: {{capacity: 9 kWh, power: 5 kW}}}}")
    readings = {("grid", "export_energy"): Reading("grid", "export_energy", 1, MONDAY)} if exports else {}
    assert [check.check for check in check_export(site, Heard(readings, is_counted=True))] == found
