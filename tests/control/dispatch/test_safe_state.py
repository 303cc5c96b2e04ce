import pytest

from ehms.domain.limit import Limit
from ehms.errors import NoResultError
from ehms.plugin.messages import Notification
from ehms.series.clock import HOUR
from tests.control.mills import MILL, RISING
from tests.loop import MINUTE, IdealLoop, Loop, loop_site

# The mill starts in the plan's last hour, and then owes three.
LATE_START = """
stores:
  flour: {unit: t, unlimited: true, price: 100 EUR/t}
processes:
  mill: {rate: 1 t/h, makes: {flour: 1}, power: 10 kW, min_run: 3 h}
"""


def broken(*_):
    raise NoResultError("the solver is gone")


def test_the_plant_is_not_handed_back_before_a_minimum_run_is_complete():
    loop = Loop(loop_site(LATE_START, "control.horizon=2 h", prices=[50, 1]))
    loop.exchange()
    loop.planner = broken
    loop.run(6 * HOUR, tick=15 * MINUTE)
    assert [round(share) for share in loop.did("mill", "on")] == [0, 1, 1, 1, 0, 0]
    assert loop.faults() == []
    assert loop.reports("status")[-1]["ladder"] == "handed_back"


def test_the_guard_keeps_a_limit_in_the_safe_state():
    """The mill owes its run at 20 kW. Slowing it to 1.4 t/h keeps a limit of 14 kW."""
    text = LATE_START.replace("1 t/h", "1 .. 2 t/h").replace("10 kW", "10 kWh/t") + "guard: {shed: [mill]}"
    loop = IdealLoop(loop_site(text, "control.horizon=2 h", prices=[50, 1]))
    loop.exchange()
    loop.planner = broken
    loop.run(3 * HOUR, tick=15 * MINUTE)
    loop.deliver(Limit("low", loop.now, loop.now + HOUR, 14))
    assert loop.reports("status")[-1]["ladder"] == "safe_state"
    loop.run(HOUR, tick=MINUTE)
    assert loop.did("mill")[1:] == pytest.approx([2, 2, 1.39], abs=0.02)
    assert len({setpoint.values["rate"] for setpoint in loop.setpoints()}) == 3  # off, full and slowed


def test_an_operator_can_stop_a_machine_while_the_solver_is_dead():
    loop = Loop(loop_site(MILL, prices=RISING)).run(10 * MINUTE)
    loop.planner = broken
    loop.deliver(Notification("override", {"action": "off", "asset": "mill", "for": "2 h", "by": "Ana"}))
    assert loop.run(110 * MINUTE).did("mill", "on", each=10 * MINUTE)[1:] == [0] * 11


@pytest.mark.parametrize("restarts", [False, True])
def test_a_late_start_still_gets_its_minimum_run_while_the_solver_is_dead(restarts):
    loop = Loop(loop_site(MILL.replace("10 kWh/t", "10 kWh/t, min_run: 2 h"), prices=RISING))
    loop.deaf.add("mill")
    loop.exchange()
    loop.planner = broken
    loop.run(2 * MINUTE, tick=MINUTE).deaf.clear()
    loop.run(118 * MINUTE)
    if restarts:
        loop.restart()
    loop.run(12 * MINUTE, tick=30).run(48 * MINUTE)
    assert sum(loop.did("mill", "on")) == pytest.approx(119 / 60, abs=1e-3)  # a minute early is on time
