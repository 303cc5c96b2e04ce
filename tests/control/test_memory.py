"""What the service carries from cycle to cycle, and across a restart."""

import pytest

from ehms.plugin.messages import Prices
from ehms.series.clock import DAY, HOUR, parse_time
from ehms.series.intervals import Series
from ehms.tariff.demand.physics import DEMAND
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site

PAIR = """
stores:
  dough: {produce: 1 t by 2026-06-01T01:00}
processes:
  mixer: {rate: 1 t/h, makes: {dough: 1}, power: 10 kW}
  washer: {power: 10 kW}
"""
DAILY = "stores.flour.produce=25 t per day", "control.horizon=24 h"
COARSE = "control.step=3 h", "control.every=3 h", "control.stale_after=6 h"


def spike(start, end):
    return Prices("EUR/kWh", Series.of([(hour(start), hour(end), 100.0)]))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("min_run", "on"), [("4 h", [1, 1, 1, 1, 0, 0]), ("1 h", [1, 0, 0, 0, 1, 1])])
def test_a_minimum_run_outlasts_a_price_spike(min_run, on, restart, tmp_path):
    site = loop_site(
        MILL,
        f"processes.mill.min_run={min_run}",
        "stores.flour.produce=6 t by 2026-06-01T06:00",
        prices=RISING,
    )
    loop = IdealLoop(site, database=tmp_path / "ehms.db").run(50 * MINUTE)
    loop.deliver(spike(1, 4))
    if restart:
        loop.restart(down=MINUTE)
    loop.run(hour(6) - loop.now)
    assert loop.did("mill", "on")[:4] == on[:4]
    assert loop.faults() == []


def test_a_restart_does_not_begin_the_minimum_run_again():
    loop = IdealLoop(loop_site(MILL, "processes.mill.min_run=4 h", prices=RISING)).run(3 * HOUR)
    loop.restart()
    assert loop.run(3 * HOUR).did("mill") == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("dependency", "washer"),
    [
        ("{interlocked: [mixer, washer], gap: 3 h}", [0, 0, 0, 1, 0, 0, 0, 0]),
        ("{sequential: [mixer, washer], equal_counts: true}", [0, 0, 0, 0, 1, 0, 0, 0]),
    ],
)
def test_a_pending_dependency_survives_a_restart(dependency, washer):
    loop = IdealLoop(loop_site(PAIR, f"dependencies=[{dependency}]", prices=[1, 9, 8, 7, 2, 9])).run(
        1.5 * HOUR
    )
    loop.restart(down=MINUTE)
    loop.run(hour(8) - loop.now)
    assert loop.did("washer", "on") == washer
    assert loop.faults() == []


def test_a_restart_carries_on_with_the_plan_before_it_has_planned_again():
    loop = Loop(loop_site(MILL, prices=RISING)).run(10 * MINUTE)
    loop.restart(down=MINUTE)
    first = loop.setpoints()[0]
    loop.sent.clear()
    loop.controller.tick()
    assert loop.setpoints() == [first]


def test_a_restart_after_the_setpoints_expired_does_not_cut_a_rest_short():
    site = loop_site(MILL, "processes.mill.min_rest=2 h", prices=RISING)
    loop = IdealLoop(site).run(55 * MINUTE)
    loop.restart(down=15 * MINUTE)  # the mill stops by itself at 01:01
    loop.controller.tick()  # as in the service, the first tick comes before the first reading
    loop.controller.run_cycle(loop.planner)
    loop.run(hour(6) - loop.now)
    assert loop.faults() == []
    assert loop.did("mill", "on")[2] == 0


def test_a_plan_for_another_site_file_is_not_resumed():
    loop = Loop(loop_site(MILL, prices=RISING)).run(10 * MINUTE)
    loop.restart(site=loop_site(MILL, "processes.mill.rate=1 .. 1.5 t/h", prices=RISING))
    loop.sent.clear()
    loop.controller.tick()
    loop.exchange()
    assert [setpoint.values["rate"] for setpoint in loop.setpoints()] == [1.5]


@pytest.mark.parametrize("silent", [(), ("made",), ("made", "rate")], ids=["totaliser", "rates", "commands"])
def test_each_day_gets_its_amount_once(silent):
    loop = IdealLoop(loop_site(MILL, *DAILY, *COARSE, prices=list(range(24, 0, -1))))
    loop.silent = {(asset, signal) for asset in ("flour", "mill") for signal in silent} | {("flour", "level")}
    loop.run(DAY + 10 * HOUR)
    assert 0 < loop.did("mill")[-1] < 2  # so that a restart which assumed full rate would count too much
    loop.restart(down=30 * MINUTE)
    loop.run(hour(72) - loop.now)
    assert [24 * rate for rate in loop.did("mill", each=DAY)] == pytest.approx([25] * 3, abs=0.01)
    assert loop.faults() == []


def test_a_days_amount_is_made_once_when_planned_every_quarter_hour_with_noise():
    settings = "control.every=15 min", "control.step=4 h", "control.margin=2 %"
    loop = IdealLoop(loop_site(MILL, *DAILY, *settings, prices=list(range(24, 0, -1))), noise=0.003).run(DAY)
    assert loop.controller.cycles.count >= 96
    assert 25 <= 24 * loop.did("mill", each=DAY)[0] <= 25.5
    assert loop.faults() == []


def test_the_totaliser_outranks_a_rate_that_reads_high():
    loop = IdealLoop(loop_site(MILL, prices=RISING))
    loop.offsets["mill", "rate"] = 2.0
    assert sum(loop.run(6 * HOUR).did("mill")) == pytest.approx(4)


def peak(loop):
    return loop.controller.estimator.states[DEMAND]["peak_kw"]


def spiked(start, *overrides):
    """A meter that reads 30 kW for 5 min, in a site that is otherwise idle."""
    site = loop_site(
        MILL, "tariff.demand={price: 9000 EUR/kW}", "processes.mill.window=02:00 .. 06:00", *overrides,
        prices=RISING,
    )  # fmt: skip
    loop = IdealLoop(site, start).run(20 * MINUTE)
    loop.offsets["grid", "power"] = 30.0
    loop.run(5 * MINUTE)
    loop.offsets.clear()
    return loop


def test_a_five_minute_spike_is_averaged_over_the_interval_across_a_restart():
    loop = spiked(hour(0))
    loop.exchange()
    loop.restart(down=MINUTE)
    loop.run(10 * MINUTE, tick=MINUTE)
    assert peak(loop) == pytest.approx(10)


@pytest.mark.parametrize(("paid", "rates"), [(0, [1, 1, 1, 1]), (20, [2, 2, 0, 0])])
def test_a_restart_keeps_the_months_peak_and_plans_up_to_it(paid, rates):
    site = loop_site(MILL, "tariff.demand={price: 9000 EUR/kW}", "processes.mill.window=02:00 .. 06:00",
                     prices=RISING)  # fmt: skip
    loop = IdealLoop(site)
    loop.offsets["grid", "power"] = paid
    loop.run(15 * MINUTE)
    loop.offsets["grid", "power"] = -paid  # so that nothing is left of it in the unexplained load
    loop.run(15 * MINUTE)
    loop.offsets.clear()
    loop.run(30 * MINUTE, tick=5 * MINUTE)
    loop.restart(down=MINUTE)
    assert peak(loop) == paid
    assert loop.run(hour(6) - loop.now).did("mill")[2:] == pytest.approx(rates, abs=0.01)


@pytest.mark.parametrize("down", [0, 2 * HOUR])
def test_a_new_month_starts_afresh(down):
    loop = spiked(parse_time("2026-06-30T23:00Z")).run(20 * MINUTE, tick=5 * MINUTE)
    assert peak(loop) == pytest.approx(10)
    loop.restart(down)
    loop.run(HOUR)
    assert peak(loop) == 0


@pytest.mark.parametrize("noise", [0, 0.003])
def test_equal_optima_do_not_make_the_plan_flap(noise):
    site = loop_site(MILL, "control.every=15 min", "processes.mill.rate=2 t/h", "control.gap=0.1 %")
    loop = IdealLoop(site, noise=noise).run(6 * HOUR)
    planned = [step["setpoints"]["mill"]["on"] for step in loop.reports("plan")[0]["steps"]]
    assert loop.did("mill", "on") == planned and sum(planned) == 2
    for plan in loop.reports("plan"):
        for step in plan["steps"]:
            today = int(step["start"][11:13])
            assert step["setpoints"]["mill"]["on"] == (today < 6 and planned[today])


def test_flat_prices_neither_drain_a_store_nor_put_work_off():
    tank = """
    stores:
      water: {capacity: 100 m3, initial: 50 m3, demand: 1 m3/h}
    processes:
      pump: {rate: 1 .. 3 m3/h, makes: {water: 1}, power: 1 kWh/m3}
    """
    loop = Loop(loop_site(tank, *COARSE, "control.horizon=12 h")).run(4 * DAY)
    assert min(loop.judge().report.outputs["water"]["level"]) >= 50 - 12
    assert 96 * loop.did("pump", each=4 * DAY)[0] >= 96 - 12
    assert loop.faults() == []
