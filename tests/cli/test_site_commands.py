"""init, check and plan, run in this process."""

import csv
import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.console import Console

from ehms.cli import main
from ehms.cli.options import broker_flags
from ehms.errors import InputError, NoResultError
from ehms.planning.explain.conflicts import explain
from ehms.planning.planner import make_plan
from tests.sites import AMPLE_SECONDS, UNTIL_GAP, set_flags

# The oven needs one hour at 100 kW, so a plan costs 100 kWh at the lowest price.
BAKERY = """\
name: bäckerei
timezone: UTC
control: {step: 1 h, horizon: 3 h, improve_for: 1 d}
tariff:
  currency: EUR
  energy: {periods: [{when: 01:00 .. 02:00, value: 10 ct/kWh}], otherwise: 30 ct/kWh}
stores:
  bread: {produce: 1 t per day by 03:00}
processes:
  oven: {rate: 1 t/h, makes: {bread: 1}, power: 100 kW}
"""
MIDNIGHT = ("--start", "2026-06-01T00:00")


@pytest.fixture
def ehms(tmp_path, monkeypatch, capsys):
    def explain_fully(site, snapshot, plan, _seconds):
        return explain(site, snapshot, plan, AMPLE_SECONDS)

    worker = SimpleNamespace(plan=make_plan, explain=explain_fully)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ehms.planning.worker.Worker", lambda: nullcontext(worker))
    Path("site.yaml").write_text(BAKERY, encoding="utf-8")

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["ehms", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


def write_prices(name, header, values=(50, 40, 20)):
    rows = [f"2026-06-01T0{hour}:00Z,{value}" for hour, value in enumerate(values)]
    Path(name).write_text("\n".join([f"time,{header}", *rows]))


def test_init_writes_a_valid_site_and_overwrites_nothing(ehms):
    assert "ehms check 'my mill'" in ehms("init", "my mill").out
    assert "flour-mill is valid" in ehms("check", "my mill").out
    site = Path("my mill/site.yaml")
    assert site.with_name(site.read_text().splitlines()[0].partition("$schema=")[2]).is_file()
    site.write_text("edited")
    assert "exists already" in ehms("init", "flour-mill", "my mill", status=2).err
    assert site.read_text() == "edited"


def test_check_lists_signals_and_setpoints(ehms):
    report = json.loads(ehms("check", ".", "--json").out)
    assert [(s["asset"], s["signal"]) for s in report["signals"] if s["required"]] == [
        ("oven", "on"),
        ("grid", "power"),
    ]
    assert [(s["value"], s["unit"]) for s in report["setpoints"]] == [("on", ""), ("rate", "t/h")]
    assert report["warnings"] == []


def test_plan_as_json_and_csv(ehms):
    plan = json.loads(ehms("plan", ".", *MIDNIGHT, "--json", "--csv", "plan.csv").out)
    assert (plan["cost"], plan["energy_kwh"], plan["peak_kw"]) == pytest.approx((10, 100, 100))
    assert (plan["verified"], plan["shortfalls"]) == (True, [])
    rows = csv.DictReader(Path("plan.csv").read_text().splitlines())
    assert [(float(row["price [ct/kWh]"]), row["oven.on"]) for row in rows] == [
        (30, "0"),
        (10, "1"),
        (30, "0"),
    ]


@pytest.mark.parametrize(
    ("written", "header", "cost"),
    [
        (None, "price", 20),
        (None, "price [EUR/MWh]", 2),
        ("{file: old.csv}", "price", 2000),
        ("{file: old.csv}", "price [EUR/MWh]", 2),
        ("{file: absent.csv, unit: EUR/MWh}", "price", 2),
    ],
)
def test_prices_without_a_unit_are_in_the_sites(ehms, written, header, cost):
    write_prices("old.csv", "price [EUR/kWh]", (1, 1, 1))
    write_prices("new.csv", header)
    overrides = ["--set", f"tariff.energy={written}"] if written else []
    plan = json.loads(ehms("plan", ".", "--prices", "new.csv", "--json", *overrides).out)
    assert plan["cost"] == pytest.approx(cost)
    assert plan["steps"][0]["start"] == "2026-06-01T00:00:00+00:00"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check flour-mil", "did you mean 'flour-mill'?"),
        ("check site.yml", "did you mean 'site.yaml'?"),
        ("check . --set drivers.mqt={}", "did you mean 'mqtt'?"),
        ("init flourmill here", "did you mean 'flour-mill'?"),
        ("plan . --step 15", "--step: control.step: 15 needs a unit, such as '15 min'"),
        ("plan . --horizon 1000000h", "--horizon: control.horizon: must not be longer"),
        ("plan . --solver hihgs", "did you mean 'highs'?"),
        ("plan . --gap 1", "did you mean '1 %'?"),
        ("plan . --time-limit 0", "more than zero"),
        ("plan . --time-limit 1e7", "longer than a day"),
        ("plan . --start tomorrow", "--start: 'tomorrow' is not a time"),
        ("plan . --column price", "for reading a file need --prices"),
        ("plan . --prices usd.csv", "another currency"),
        ("plan . --prices eur.csv --start 2027-01-01", "give --start or newer prices"),
        ("plan . --prices eur.csv --csv eur.csv", "the plan is made from this file"),
        ("plan . --prices eur.csv --json --csv absent/plan.csv", "No such file"),
        ("plan . --stepp 1h", "No such option"),
    ],
)
def test_bad_input_gives_status_2_and_prints_no_result(ehms, command, message):
    write_prices("usd.csv", "price [USD/MWh]")
    write_prices("eur.csv", "price [EUR/MWh]")
    printed = ehms(*command.split(), status=2)
    assert message in printed.err
    assert printed.out == ""


def test_no_plan_gives_status_1_and_still_one_document(ehms, monkeypatch):
    def fail(*_):
        raise NoResultError("out of time")

    monkeypatch.setattr("ehms.planning.worker.Worker", lambda: nullcontext(SimpleNamespace(plan=fail)))
    report = json.loads(ehms("plan", ".", *MIDNIGHT, "--json", status=1).out)
    assert (report["verified"], report["error"]) == (False, "out of time")


def test_plan_warns_of_a_store_that_a_misspelt_override_made(ehms):
    printed = ehms("plan", ".", *MIDNIGHT, "--set", "stores.braed.capacity=2 t")
    assert "stores.braed: nothing takes" in printed.err


def test_plan_explains_a_shortfall(ehms):
    flags = set_flags("processes.grinder.window=06:00 .. 16:00", *UNTIL_GAP)
    printed = ehms("plan", "flour-mill", "--step=1h", *MIDNIGHT, *flags)
    assert "25 t of flour needs 12.5 h of grinder time; its window allows 10 h" in printed.out


@pytest.mark.parametrize(
    "command", ["check flour-mill", "plan flour-mill --step 1h --horizon 4h --start 2026-06-01T00:00"]
)
def test_tables_fit_80_columns(ehms, monkeypatch, command):
    monkeypatch.setattr("ehms.cli.console.console", lambda: Console(width=80, force_terminal=True))
    out = ehms(*command.split()).out
    tables = [block for block in out.split("\n\n") if "───" in block]
    assert len(tables) == 2
    assert all(len(line) <= 80 for table in tables for line in table.splitlines())
    assert " \n" not in out
    assert "…" not in out


def test_broker_addresses():
    assert [value for _, value in broker_flags("[::1]:1884").values()] == ["::1", 1884]
    assert [value for _, value in broker_flags("mqtt://localhost").values()] == ["localhost", None]
    with pytest.raises(InputError, match="HOST:PORT"):
        broker_flags("mqtts://localhost")


def test_help_and_check_import_no_solver():
    script = """
import sys
from ehms.cli import app
for arguments in (["--help"], ["check", "flour-mill"]):
    app(arguments, standalone_mode=False)
print("loaded:", sorted({"cvxpy", "highspy", "pyscipopt"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "flour-mill is valid" in done.stdout
    assert done.stdout.endswith("loaded: []\n")
