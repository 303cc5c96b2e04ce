"""Both batch plants in closed loop, through a critical peak, a reserve call and a late heat."""

import os

import pytest

from ehms.series.clock import DAY, HOUR, iso, parse_time
from ehms.site.loading import PriceFile, load_site
from tests.loop import MINUTE, IdealLoop
from tests.sites import UNTIL_GAP, shared

# The whole examples take several minutes; by default fewer heats and a shorter day stand in for them.
WHOLE = bool(os.environ.get("EHMS_TEST_WHOLE"))
# A run through the critical peak costs many times this gap, so every plan within it avoids the peak.
CONTROL = ["control.mode=control", "control.gap=2 %", *UNTIL_GAP]


def announce_peak(loop, hours_ahead):
    start = loop.now + hours_ahead * HOUR
    peak = {"id": "cp", "start": iso(start), "end": iso(start + HOUR), "price": 3000, "unit": "USD/MWh"}
    loop.notify("ldc/critical_peak", peak)
    return round((start - loop.start) / HOUR)


def run_until(loop, condition, tick):
    while not condition(loop.plant.readings()):
        assert loop.now < loop.start + 2 * DAY
        loop.run(tick, tick)


def serve_call(loop, kw, tick):
    """The power just before a call, and during it."""
    loop.run(tick, tick)
    loop.notify("reserve/call", {"id": "call", "kw": kw, "end": iso(loop.now + tick)})
    loop.run(tick, tick)
    return loop.did("grid", "power", each=tick)[-2:]


@pytest.mark.slow
def test_the_melt_shop_casts_every_heat():
    heats, tick = 24 if WHOLE else 8, 5 * MINUTE
    fewer = [f"routes.heats.orders.{number}=null" for number in range(heats + 1, 25)]
    shorter = [] if WHOLE else ["control.horizon=14 h", "control.every=1 h"]
    site = load_site("melt-shop", CONTROL + fewer + shorter, PriceFile(shared("days/melt_shop_day.csv")))
    loop = IdealLoop(site, parse_time("2015-01-05T00:00-05:00"))

    run_until(loop, lambda now: 45 < now["heats", "EAF1_remaining"] < 60, tick)
    before, during = serve_call(loop, 34_000, tick)
    assert during <= before - 34_000 + 2_000  # a small unit may start meanwhile
    loop.plant.stall("heats", 20 * MINUTE, "EAF1")
    loop.run(HOUR - loop.now % HOUR, tick)
    peak_hour = announce_peak(loop, 3)
    loop.run(loop.start + site.control.horizon - loop.now, tick)

    assert sorted(name for unit, name, _, _ in loop.tasks() if unit.startswith("CC")) == sorted(
        f"order {number}" for number in range(1, heats + 1)
    )
    assert loop.judge().checks.violations == []
    assert [fault for fault in loop.faults() if not fault.startswith("reserve")] == []
    assert loop.did("grid", "power")[peak_hour] < 30_000  # no furnace runs
    assert not [cycle.error for cycle in loop.cycles() if cycle.error]


@pytest.mark.slow
def test_the_steel_mill_makes_its_products():
    hours, tick, start = 48 if WHOLE else 26, 20 * MINUTE, parse_time("2014-03-20T00:00-04:00")
    settings = [
        *CONTROL,
        "reserve={price: 5 USD/MW/h}",
        "control.stale_after=1 h",
        f"control.horizon={hours} h",
        # The example's `final` moves on with each plan, so it sets no date.
        f"stores.cold_final.produce=40 t by {iso(start + (hours + 9) * HOUR)}",
    ]
    site = load_site("steel-mill", settings, PriceFile(shared("days/pjm_comed_2014-03-20.csv")))
    loop = IdealLoop(site, start)

    run_until(loop, lambda now: 0 < now["arc_furnace", "remaining"] < 50, tick)
    loop.plant.stall("arc_furnace", 10 * MINUTE)
    loop.run(HOUR - loop.now % HOUR, tick)
    peak_hour = announce_peak(loop, 3)
    run_until(loop, lambda now: now["cold_mill", "on"] and 70 < now["cold_mill", "remaining"] < 110, tick)
    before, during = serve_call(loop, 1_000, tick)
    assert during <= before - 1_000
    loop.run(loop.start + (hours + 10) * HOUR - loop.now, tick)

    made = loop.plant.readings()
    assert made["hot_final", "level"] >= 20
    assert made["cold_final", "level"] >= 40
    assert loop.judge().checks.violations == []
    assert loop.did("arc_furnace", "power")[peak_hour] == 0
    assert not [cycle.error for cycle in loop.cycles() if cycle.error]
