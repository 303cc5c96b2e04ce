import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from ehms.cli.backtest import _choices
from ehms.series.clock import DAY, HOUR, iso
from ehms.simulation.backtest.case import Case
from ehms.simulation.backtest.rivals import blind_run
from ehms.simulation.backtest.runner import Job, run_jobs
from ehms.simulation.trace import Trace
from ehms.site.loading import load_site
from tests.brokers import HOST
from tests.sites import AMPLE_SECONDS, MONDAY, UNTIL_GAP, ehms, ehms_json, set_flags

SITE = """
name: tiny
timezone: UTC
control: {step: 3 h, every: 3 h, horizon: 24 h, margin: 0 %, gap: 0 %, improve_for: 1 d}
tariff: {currency: EUR, energy: {file: prices.csv}}
stores: {flour: {produce: 3 t per day}}
processes: {mill: {rate: 0 .. 1 t/h, makes: {flour: 1}, power: 10 kWh/t}}
"""
# One step of 30 kWh a day. The cheapest is the third on the first day, and the last on the second.
PRICES = [5, 4, 1, 4, 4, 4, 4, 4, 5, 4, 3, 4, 4, 4, 4, 2]
# Perfect foresight gets a share of its time limit, in proportion to the part of a month that it plans.
FORESIGHT_SECONDS = 100 * AMPLE_SECONDS
BACKTEST = ("backtest", ".", "--noise=0", f"--time-limit={FORESIGHT_SECONDS}", *set_flags(*UNTIL_GAP))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    rows = "".join(f"{iso(MONDAY + 3 * HOUR * n)},{price}\n" for n, price in enumerate(PRICES))
    (tmp_path / "prices.csv").write_text(f"time,price [EUR/kWh]\n{rows}")
    return tmp_path


def summary(folder, *overrides, **settings):
    site, span = load_site(folder, overrides), (MONDAY, MONDAY + 2 * DAY)
    case = Case("tiny", site, span, noise=0, foresight_seconds=FORESIGHT_SECONDS, **settings)
    with ThreadPoolExecutor(1) as pool:
        return run_jobs([Job(case, folder / f"work{len(settings)}")], pool, lambda _: None)[0].summary


def test_a_start_up_that_ends_between_two_ticks_is_timed_exactly(folder):
    # The mill gains from each hour, and its one start leaves it 2 h or 5 h of work before its limit.
    keys = ["startup={time: 1 h}", "max_run=6 h", "max_starts_per_day=1"]
    report = summary(folder, *(f"processes.mill.{key}" for key in keys), "stores.flour.price=99 EUR/t")
    assert report["violations"] == [] and report["produced"]["flour"]["amount"] == pytest.approx(10)


def test_the_orders_of_a_file_are_made_by_every_run(folder):
    rows = "a,flour,3,2026-06-01T06:00\nb,flour,3,2026-06-02T12:00\n"
    (folder / "orders.csv").write_text(f"id,store,amount,due\n{rows}")
    result = summary(folder, "stores.flour={unit: t}", "orders=orders.csv")
    assert (result["cost"], result["baseline_cost"], result["foresight_cost"]) == (150, 270, 150)
    assert result["shortfalls"] == []


def test_every_run_pumps_out_what_has_flowed_in(folder):
    well = "stores={well: {capacity: 6 t, initial: 3 t, inflow: 0.125 t/h}}"
    result = summary(folder, well, "processes.mill.makes=null", "processes.mill.takes={well: 1}")
    assert result["energy_kwh"] == pytest.approx(result["baseline_energy_kwh"])
    assert result["foresight_cost"] <= result["cost"] < result["baseline_cost"] and not result["shortfalls"]


def test_only_what_was_known_then_is_used(folder):
    day_ahead, live = summary(folder), summary(folder, published=None)
    assert (day_ahead["cost"], day_ahead["baseline_cost"], day_ahead["foresight_cost"]) == (90, 300, 90)
    assert day_ahead["share_of_foresight"] == 1 and day_ahead["shortfalls"] == day_ahead["notes"] == []
    # Without day-ahead prices, the second day is expected to be like the first.
    assert live["cost"] >= 30 * (1 + 3) and live["foresight_cost"] == 90
    assert live["produced"] == day_ahead["produced"] == {"flour": {"amount": 6, "unit": "t"}}


def test_of_other_files_only_the_past_is_known(folder):
    rows = "".join(f"{iso(MONDAY + HOUR * n)},{n}\n" for n in range(48))
    (folder / "load.csv").write_text(f"time,kW\n{rows}")
    site = load_site(folder, ["background.hall={power: {file: load.csv}}"])
    known = Case("tiny", site, (MONDAY, MONDAY + 2 * DAY)).as_known(lambda: MONDAY + 12 * HOUR)
    assert [file.series(0, 0).ends[-1] - MONDAY for file in known.files().values()] == [12 * HOUR, DAY]


def test_a_demand_charge_counts_for_the_share_of_its_month(folder):
    result = summary(folder, "tariff.demand={price: 0.15 EUR/kW}")
    assert result["baseline_breakdown"]["demand"] == pytest.approx(0.15 * 10 * 2 / 30)


@pytest.mark.slow
def test_a_stopped_backtest_goes_on_to_the_same_result(folder):
    command = [sys.executable, "-m", "ehms", *BACKTEST, "--jobs=1", "--json"]
    # A shell that starts the tests in the background makes them ignore Ctrl-C.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as first:
        assert "2026-06-01 done" in first.stderr.readline()
        first.send_signal(signal.SIGINT)
        assert "Traceback" not in first.stderr.read()
    done = ehms(*command[3:], cwd=folder)
    result = json.loads(done.stdout)
    assert "resuming" in done.stderr and "2026-06-01 done" not in done.stderr
    assert (result["cost"], result["saving"], result["cycles"]) == (90, 210, 16)
    page = (folder / "backtest.html").read_text()
    assert "210.00 EUR" in page and " src=" not in page and not (folder / "backtest.html.partial").exists()


@pytest.mark.slow
def test_a_sweep_on_a_dask_cluster(folder):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, threads_per_worker=1, host=HOST, dashboard_address=None, processes=False, protocol="tcp"
    ) as cluster:
        sweep = "--sweep=processes.mill.power=10 kWh/t,20 kWh/t"
        result = ehms_json(*BACKTEST, sweep, "--dask", cluster.scheduler_address, cwd=folder)
        assert cluster.scheduler.n_tasks >= 8
    assert [(case["case"], case["cost"]) for case in result["cases"]] == [
        ("processes.mill.power=10 kWh/t", 90),
        ("processes.mill.power=20 kWh/t", 180),
    ]


def test_sweeps_combine_and_keep_commas_in_brackets():
    assert _choices(["a={x: 1, y: [2, 3]},null", "b=1"]) == [
        ("a={x: 1, y: [2, 3]}", "b=1"),
        ("a=null", "b=1"),
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--to=2026-06-09"], "prices.csv reaches from 2026-06-01T00:00:00+00:00 to 2026-06-03"),
        (["--sweep=control.stp=1h"], "--sweep control.stp=1h: control.stp: unknown key"),
        (["--html=prices.csv"], "name another"),
    ],
)
def test_bad_input_is_named_before_any_work(folder, arguments, cause):
    done = ehms("backtest", ".", *arguments, cwd=folder)
    assert done.returncode == 2 and cause in done.stderr


def test_the_baseline_is_the_same_for_any_horizon(folder):
    tank = "stores.flour={capacity: 20 t, initial: 5 t, demand: 0.125 t/h, final: 5 t}"
    # The run made all 6 t on the first day. The baseline makes 3 t each morning.
    run = [{"states": {"flour": {"level": level}}} for level in (8, 5)]
    for hours in (24, 48):
        case = Case(
            "tiny", load_site(folder, [tank, f"control.horizon={hours} h"]), (MONDAY, MONDAY + 2 * DAY)
        )
        rate = Trace.from_json(blind_run(case, run)["trace"]).setpoints["mill"]["rate"]
        assert list(rate) == pytest.approx([1, 0, 0, 0, 0, 0, 0, 0] * 2, abs=1e-4)


def test_a_price_for_a_whole_month_is_known_from_its_start(folder):
    (folder / "prices.csv").write_text(
        "start,end,EUR/kWh\n2026-05-01T00:00Z,2026-06-01T00:00Z,1\n2026-06-01T00:00Z,2026-07-01T00:00Z,5\n"
    )
    known = Case("tiny", load_site(folder), (MONDAY, MONDAY + DAY)).as_known(lambda: MONDAY)
    assert known.price.series(0, 0).values.tolist() == [1, 5]


def test_a_quick_backtest_plans_less_often_and_comes_to_the_same_bill(folder):
    (folder / "site.yaml").write_text(SITE.replace("step: 3 h, every: 3 h", "step: 15 min, every: 15 min"))
    result = ehms_json(*BACKTEST, "--quick", cwd=folder)
    assert (result["cost"], result["foresight_cost"]) == (90, 90)
    assert result["cycles"] <= 2 * (6 + 1)  # every 4 h, and on each day's new prices


def site_with(folder, *sections):
    """The usual site at a flat price, with other stores and machines."""
    return load_site(folder, [*UNTIL_GAP, "tariff.energy=1 EUR/kWh", *sections])


def test_a_hair_more_stock_costs_no_rival_a_whole_batch(folder):
    site = site_with(
        folder,
        "stores={bread: {capacity: 100 t, initial: 30 t, demand: 1 t/h}}",
        "processes={}",
        "batches={oven: {size: 12 t, duration: 3 h, power: 1 kWh/t, makes: {bread: 1}}}",
    )
    ended = {"bread": {"level": 30.01, "total": 24.0}}
    blind = blind_run(Case("tiny", site, (MONDAY, MONDAY + DAY)), [{"states": ended}])
    assert Trace.from_json(blind["trace"]).setpoints["oven"]["batch"].max() == 2


def test_the_blind_run_follows_the_stocks_where_even_ones_would_run_dry(folder):
    site = site_with(
        folder,
        "stores={silo: {capacity: 100 t, initial: 3 t, demand: 1 t/h}}",
        "processes={mill: {rate: 0 .. 4 t/h, makes: {silo: 1}, power: 1 kWh/t, window: mon}}",
    )
    days = [{"states": {"silo": {"level": level, "total": 48.0}}} for level in (27.0, 3.0)]
    blind = blind_run(Case("tiny", site, (MONDAY, MONDAY + 2 * DAY), noise=0), days)
    assert blind["follows_stocks"] and blind["unmatched"] == []
