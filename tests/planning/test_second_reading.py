"""A slip in code that a formulation shares with its physics gives a refused plan, not a wrong one."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ehms.assets.batch.physics import BatchUnit
from ehms.assets.battery.physics import Battery
from ehms.assets.crew.physics import Crew
from ehms.assets.flexible.physics import FlexibleLoad
from ehms.assets.parts.audit import open_at_all, open_throughout
from ehms.assets.parts.output.dues import Quota
from ehms.assets.parts.switching.physics import Switching
from ehms.assets.route import formulation as route_formulation
from ehms.assets.route import shop
from ehms.assets.store.physics import Store
from ehms.planning.verify import VerificationError
from ehms.series.calendar import Recurring, hours_inside, inside
from ehms.series.clock import HOUR, parse_time
from ehms.series.grid import TimeGrid
from ehms.tariff.limits.physics import PowerLimits
from tests.assets.plants import PRICES, mill, tank
from tests.sites import plan_of, tiny_site

OVEN = """
stores: {bread: {produce: 1 t by 2026-06-01T04:00}}
batches: {oven: {duration: 1 h, makes: {bread: 1 t}, power: 1 kW, window: "01:00 .. 04:00"}}
"""
BATTERY = "batteries: {cells: {capacity: 4 kWh, power: 2 kW, initial: 2 kWh}}\nbackground: {base: 5 kW}"
FLEXIBLE = """
background: {base: 5 kW}
flexible_loads: {pause: {power: -1 kW, max_run: 1 h, uses: 1, start_window: "00:00 .. 02:00"}}
"""
ROUTE = """
routes:
  shop:
    stages: {melt: {units: [oven], power: 1 kW}}
    orders: {1: {durations: {melt: 1 h}, release: 2026-06-01T01:00, due: 2026-06-01T02:00}}
"""
CREW = ("crews.millers.people={'01:00 .. 04:00': 1}", "processes.mill.crew={millers: 1}")


def always(_, grid):
    return np.ones(len(grid), bool)


SLIPS = {
    "a machine's window": (
        lambda: mill("processes.mill.window=01:00 .. 04:00"), [Switching], "allowed", always,
        "mill runs outside its window at 2026-06-01T00:00",
    ),
    "a batch unit's window": (
        lambda: tiny_site(OVEN), [BatchUnit], "allowed", always, "oven works outside its window",
    ),
    "a use's start window": (
        lambda: tiny_site(FLEXIBLE), [FlexibleLoad], "_edges_in", lambda *_: np.ones(5, bool),
        "pause starts at a time when it cannot at 2026-06-01T03:00",
    ),
    "a crew's shift": (
        lambda: mill(*CREW), [Crew], "people", lambda *_: np.ones(4), "millers: fewer people",
    ),
    "a standing limit": (
        lambda: mill("tariff.limits=[{limit: 0 kW, when: '00:00 .. 01:00'}]"), [PowerLimits], "utility_kw",
        lambda *_: np.full(4, np.inf), "grid: power above the utility's limit",
    ),
    "an amount that is due once": (mill, [Store], "dues", lambda *_: [], "flour: short of 2 t"),
    "a daily quota": (
        lambda: mill(due="2 t per day by 04:00"), [Quota], "during", lambda *_: [], "flour: short of 2 t",
    ),
    "an order's due date": (
        lambda: tiny_site(ROUTE), [shop, route_formulation], "steps_from_due",
        lambda grid, *_: grid.ends >= grid.end, "shop: not finished by 2026-06-01 02:00",
    ),
    "a store's closing level": (
        lambda: tank("stores.tank.initial=5 m3"), [Store], "closing_level", lambda *_: None,
        "tank: level at the plan's end too low",
    ),
    "a battery's closing level": (
        lambda: tiny_site(BATTERY), [Battery], "closing_level", lambda *_: None,
        "cells: level at the plan's end too low",
    ),
}  # fmt: skip


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_in_shared_code_is_caught(slip, monkeypatch):
    site, holders, name, wrong, fault = SLIPS[slip]
    assert plan_of(site(), PRICES).verified
    for holder in holders:
        monkeypatch.setattr(holder, name, wrong)
    with pytest.raises(VerificationError, match=fault):
        plan_of(site(), PRICES)


@given(
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/St_Johns", "Australia/Lord_Howe"]),
    day=st.sampled_from(["2026-03-07", "2026-03-28", "2026-04-04", "2026-10-03", "2026-10-24", "2026-10-31"]),
    opens=st.integers(0, 287),
    length=st.integers(1, 287),
    weekdays=st.frozensets(st.integers(0, 6)),
    step=st.sampled_from([300, 900, 3600]),
)
def test_both_readings_of_a_window_agree_when_the_clocks_change(zone, day, opens, length, weekdays, step):
    zone = ZoneInfo(zone)
    windows = [Recurring(5 * opens, 5 * (opens + length), weekdays, holidays=frozenset(["10-24"]))]
    grid = TimeGrid.covering(parse_time(f"{day}T00:07Z"), step, 60 * HOUR, zone)
    assert (open_throughout(windows, grid, zone) == inside(windows, grid, zone)).all()
    assert (open_at_all(windows, grid, zone) == (hours_inside(windows, grid, zone) > 0)).all()
