import numpy as np
import pytest
from pytest import approx

from ehms.errors import InputError, NoResultError
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.messages import Notification
from ehms.series.clock import HOUR, iso
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, plan_of, snapshot_of, tiny_site, told

MILL = """
reserve: {price: 0.5 EUR/kW/h, block: 2 h, commit: 1 h}
stores:
  flour: {produce: 8 t by 2026-06-01T04:00}
processes:
  mill: {rate: 1 .. 4 t/h, makes: {flour: 1}, power: 10 kWh/t}
"""
OVEN = """
reserve: {share_of_energy_price: 10 %, commit: 0 h}
routes:
  shop:
    stages:
      melt: {units: [oven], power: 100 kW, turn_down: 50 kW}
    orders:
      1: {durations: {melt: 150 min}, due: 2026-06-01T05:00}
"""


def call(loop, minutes, **more):
    return {"id": "c1", "end": iso(loop.now + minutes * MINUTE), **more}


def test_the_offer_is_constant_over_a_block_and_so_moves_production():
    # The cheapest hours lie in two blocks, for 80. One whole block costs 88, but earns 2 h × 30 kW × 0.5.
    prices = [1, 1.2, 1, 1.3]
    assert told(plan_of(tiny_site(MILL, "reserve=null"), prices), "mill") == approx([4, 0, 4, 0])
    plan = plan_of(tiny_site(MILL), prices)
    assert told(plan, "reserve", "offer") == approx([30, 30, 0, 0])
    assert plan.cost == approx(88 - 30)


def test_a_furnace_offers_only_in_the_steps_that_it_fills():
    plan = plan_of(tiny_site(OVEN), [1, 1, 1, 9, 9])
    assert told(plan, "reserve", "offer") == approx([50, 50, 0, 0, 0])
    assert plan.cost == approx(250 - 10)


def test_a_committed_offer_binds_whatever_the_price():
    site = tiny_site(MILL)
    settled = {"closed_until": MONDAY + 2 * HOUR, "committed": {f"{MONDAY:.0f}": 20}}
    plan = plan_of(site, [9, 9, 1, 1], states={"reserve": settled})
    assert told(plan, "mill")[:2] == approx([3, 3])
    assert told(plan_of(site, [9, 9, 1, 1]), "mill")[:2] == [0, 0]


@pytest.mark.parametrize(
    ("offer", "rule"),
    [([31, 31, 0, 0], "room that is not there"), ([30, 20, 0, 0], "changes within a block")],
)
def test_the_verifier_refuses_a_broken_offer(offer, rule):
    site, prices = tiny_site(MILL), [1, 1.2, 1, 1.3]
    setpoints = {**plan_of(site, prices).setpoints(), "reserve": {"offer": np.array(offer, float)}}
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, prices), setpoints, {})


def test_an_asset_that_cannot_turn_down_is_refused():
    with pytest.raises(InputError, match="'flour' has no room to turn down"):
        tiny_site(MILL, "reserve.from=[flour]")


def test_offers_are_published_and_committed_as_their_time_comes():
    loop = Loop(loop_site(MILL, prices=[9, 9, 1, 1, 9])).run(HOUR)
    assert loop.reports("reserve/offers")[-1]["blocks"][0] == {
        "start": iso(MONDAY + 2 * HOUR),
        "end": iso(MONDAY + 4 * HOUR),
        "kw": 30,
        "committed": False,
    }
    loop.exchange()
    assert loop.reports("reserve/offers")[-1]["blocks"][0]["committed"]


def test_a_call_is_served_at_once_even_if_no_plan_can_be_made():
    loop = IdealLoop(loop_site(MILL, prices=[9, 9, 1, 1, 9])).run(2.5 * HOUR)

    def broken(*_):
        raise NoResultError("the solver hangs")

    loop.planner = broken
    loop.notify("reserve/call", call(loop, 20))
    assert [s.values["rate"] for s in loop.setpoints() if s.asset == "mill"][-1] == 1
    assert loop.reports("reserve/response") == [{"id": "c1", "kw": 30, "turned_down_kw": 30}]
    loop.run(30 * MINUTE, tick=10 * MINUTE)
    assert loop.did("mill", each=10 * MINUTE)[-4:] == [4, 1, 1, 4]


def test_a_call_slows_the_furnace_and_is_followed_by_a_fresh_plan():
    loop = IdealLoop(loop_site(OVEN, prices=[1, 1, 1, 9])).run(80 * MINUTE, tick=10 * MINUTE)
    loop.notify("reserve/call", call(loop, 20))
    assert "reserve/call" in loop.cycles()[-1].reasons
    loop.run(220 * MINUTE, tick=10 * MINUTE)
    assert loop.did("grid", "power", each=10 * MINUTE)[7:11] == [100, 50, 50, 100]
    assert loop.tasks() == [("oven", "order 1", 0, 2.667)]
    assert loop.faults() == []
    assert not [cycle.error for cycle in loop.cycles() if cycle.error]


def test_a_call_pauses_a_batch():
    kiln = "batches.kiln={size: 8 t, duration: 3 h, makes: {flour: 1}, power: 40 kW, pausable: true}"
    loop = IdealLoop(
        loop_site(
            MILL, "processes={}", kiln, "stores.flour.produce=8 t by 2026-06-01T06:00", prices=[1, 1, 1, 3]
        )
    ).run(30 * MINUTE)
    loop.notify("reserve/call", call(loop, 30, kw=40))
    loop.run(5.5 * HOUR, tick=30 * MINUTE)
    assert loop.did("grid", "power", each=30 * MINUTE)[:3] == [40, 0, 40]
    assert loop.faults() == []


def test_a_call_for_nothing_is_an_alarm():
    loop = Loop(loop_site(MILL)).run(10 * MINUTE)
    loop.deliver(Notification("reserve/call", call(loop, 20)))
    assert "no reserve is committed" in loop.alarms()["unreadable"]


def test_a_remainder_of_rounding_in_a_call_pauses_no_batch():
    oven = "batches.oven={duration: 2 h, power: 50 kW, pausable: true}"
    site = tiny_site(MILL, oven)
    running = {"oven": {"number": 1, "on": True, "batch": {"recipe": "oven", "size": 1, "started": MONDAY}}}
    snapshot, values = site.at_moment(MONDAY, running), {"batch": 1, "recipe": 1, "size": 1, "on": True}
    assert site.assets["oven"].turned_down(snapshot, values, 0.3 - (0.1 + 0.2) + 1e-14, HOUR)[:2] == (
        values,
        0,
    )
    assert site.assets["oven"].turned_down(snapshot, values, 1, HOUR)[1] == approx(50)
