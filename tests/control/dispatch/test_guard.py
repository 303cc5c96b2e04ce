from itertools import pairwise

import numpy as np
import pytest

from ehms.assets.meter.physics import MeterState
from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.series.clock import HOUR
from ehms.simulation.plant import Plant
from tests.control.mills import hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site

# All three run flat out, at 90 kW beside 200 kW of background.
WORKS = """
background: {base: 200 kW}
stores:
  goods: {unit: t, unlimited: true, price: 1000 EUR/t}
processes:
  first: {rate: 1 .. 3 t/h, makes: {goods: 1}, power: 10 kWh/t, min_run: 2 h}
  second: {rate: 1 t/h, makes: {goods: 1}, power: 30 kW}
  third: {rate: 1 t/h, makes: {goods: 1}, power: 30 kW}
guard: {shed: [first, second, third]}
"""
JUMP = "background.base={power: {daily: {'00:00': 200 kW, '00:18': 240 kW, '00:40': 200 kW}}}"


def jumped(*settings, limit=295):
    """The background rises by a fifth, unforeseen, and no plan comes to help."""
    site = loop_site(WORKS, "control.deviation=100 %", *settings)
    loop = Loop(site)
    loop.plant = Plant(loop_site(WORKS, *settings, JUMP), loop.start, noise=0.002)
    loop.deliver(*[Limit("a", hour(0), hour(1), limit)] * bool(limit))
    first = loop.controller.plan
    loop.planner = lambda *_: first
    return loop.run(HOUR, tick=10)


def quarters(loop):
    return loop.did("grid", "power", each=15 * MINUTE)


def test_without_a_guard_the_limit_is_passed():
    assert max(quarters(jumped("guard.shed=[]"))) > 320


def test_it_sheds_in_order_holds_the_average_and_restores_without_hunting():
    loop = jumped()
    assert max(quarters(loop)) <= 295
    on = {name: loop.did(name, "on", each=MINUTE) for name in ("first", "second", "third")}
    assert min(on["first"]) == min(on["third"]) == 1  # the one owes its minimum run; the other is not needed
    assert (on["second"][17], on["second"][25], on["second"][35], on["second"][55]) == (1, 0, 0, 1)
    stops = [s.values["on"] for s in loop.setpoints() if s.asset == "second"]
    assert sum(a != b for a, b in pairwise(stops)) == 2
    assert any("guard" in [a["key"] for a in report["alarms"]] for report in loop.reports("alarms"))
    assert loop.faults() == []


def test_it_keeps_the_months_peak():
    loop = jumped("tariff.demand={price: 1 EUR/kW, peak_so_far: 300 kW}", limit=None)
    assert max(quarters(loop)) <= 300


def test_it_says_so_when_it_cannot_shed_enough():
    loop = jumped("guard.shed=[first]")
    assert min(loop.did("first", each=MINUTE)) == pytest.approx(1, abs=0.01)
    assert any("nothing more can be shed" in str(report) for report in loop.reports("alarms"))


def test_it_stops_no_machine_that_another_runs_with():
    loop = jumped("dependencies=[{parallel: [first, second]}]")
    assert (min(loop.did("second", "on", MINUTE)), min(loop.did("third", "on", MINUTE))) == (1, 0)
    assert loop.faults() == []


def test_with_fresh_plans_it_holds_the_limit_too():
    loop = Loop(loop_site(WORKS, "control.every=15 min", "control.step=15 min", "control.margin=1 %"))
    loop.plant = Plant(loop_site(WORKS, JUMP), loop.start, noise=0.002)
    loop.deliver(Limit("a", hour(0), hour(1), 295))
    assert max(quarters(loop.run(HOUR, tick=10))) <= 295
    assert loop.faults() == []


def test_a_batch_that_cannot_pause_cannot_be_listed():
    with pytest.raises(InputError, match=r"guard.shed\[0\]: 'oven' can be neither turned down nor stopped"):
        loop_site(WORKS, "batches.oven={duration: 1 h, power: 5 kW}", "guard.shed=[oven]")


# It runs flat out at 94 kW, and can shed 42 kW by slowing.
SLOWABLE = """
stores:
  flour: {unit: t, unlimited: true, price: 1000 EUR/t}
processes:
  mill: {rate: 1.08 .. 1.953 t/h, makes: {flour: 1}, power: 48.148 kWh/t}
guard: {shed: [mill]}
"""


def setpoint_after_reading(meter_kw, gain):
    """`gain` is by how much more than its rating says the meter has been seen to follow the mill."""
    loop = IdealLoop(loop_site(SLOWABLE, "control.deviation=100 %"))
    loop.deliver(Limit("a", hour(0), hour(1), 100))
    first = loop.controller.plan
    loop.planner = lambda *_: first
    seen = MeterState(hours_seen=24, explained_squared=1e6, explained_by_unexplained=gain * 1e6)
    loop.restart(states={"grid": seen.model_dump(mode="json")})
    loop.offsets["grid", "power"] = meter_kw - 1.953 * 48.148
    return loop.run(2, tick=1).setpoints()[-1].values


@pytest.mark.parametrize("gain", [0, -0.1])
@pytest.mark.parametrize("meter_kw", np.arange(100.5, 110.1, 0.5))
def test_it_stops_no_machine_where_slowing_is_enough(meter_kw, gain):
    # The guard aims 1.5 kW below the limit.
    shed_rate = (meter_kw - 98.5) / (1 + gain) / 48.148
    assert setpoint_after_reading(meter_kw, gain) == {
        "on": True,
        "rate": pytest.approx(1.953 - shed_rate, 2e-3),
    }
