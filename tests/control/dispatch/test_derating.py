import math

import numpy as np
import pytest

from ehms.control.dispatch.guard.derating import Derating
from ehms.domain.limit import Limit
from tests.control.dispatch.fixed_plans import following, meter, sent
from tests.control.dispatch.test_balancing import PRESS, SHOP, shop
from tests.loop import MINUTE


def restrict(loop, least, most):
    """The battery accepts every setpoint, and follows it only within this range."""

    def command(asset, values, until):
        values = {"power": min(max(values["power"], least), most)} if asset == "battery" else values
        return type(loop.plant).command(loop.plant, asset, values, until)

    loop.plant.command = command


@pytest.mark.parametrize(("gives_kw", "is_stopped"), [(0, True), (10, True), (50, False)])
def test_a_machine_is_shed_when_the_battery_does_not_give_what_it_is_sent(gives_kw, is_stopped):
    loop = shop(0, PRESS, "guard.shed=[battery, press]")
    restrict(loop, -gives_kw, 50)
    loop.deliver(Limit("a", loop.now, loop.now + 4 * MINUTE, 20))
    assert sent(loop.run(30, tick=3), "press", "on") == [True, False][: 1 + is_stopped]
    alarm = f"battery gives only {gives_kw}.0 kW when it is sent more" if is_stopped else None
    assert loop.alarms().get("derated:battery") == alarm
    assert np.mean(meter(loop.run(210, tick=10))[3:]) <= 20


def test_a_planned_discharge_that_does_not_come_is_not_counted_on():
    loop = following(SHOP, [{"battery": {"power": -25}, "press": PRESS}], "guard.shed=[press]")
    restrict(loop, 0, 50)
    loop.run(3, tick=1).deliver(Limit("a", loop.now, loop.now + 4 * MINUTE, 20))
    assert np.mean(meter(loop.run(4 * MINUTE, tick=5))[3:]) <= 20


def test_a_second_battery_stands_in_for_the_first():
    spare = "batteries.spare={capacity: 200 kWh, power: 50 kW, initial: 50 %}"
    steps = [{"battery": {"power": 0}, "spare": {"power": 0}, "press": PRESS}]
    loop = following(SHOP, steps, spare, "guard.shed=[battery, spare]", "tariff.connection_limit=50 kW")
    restrict(loop.run(3, tick=1), 0, 50)
    loop.plant.add_load(30, 10 * MINUTE)
    assert max(meter(loop.run(40, tick=2))[25:]) <= 50


def test_a_surplus_that_the_battery_does_not_take_is_curtailed():
    text = SHOP + "generators: {sun: {available: 80 kW, curtailable: true}}"
    steps = [{"battery": {"power": 0.0}, "press": PRESS, "sun": {"curtailed": False, "limit": 0.0}}]
    loop = following(text, steps)
    restrict(loop, -50, 0)
    assert min(meter(loop.run(40, tick=2))[25:]) >= 0
    assert loop.alarms()["derated:battery"] == "battery takes only 0.0 kW when it is sent more"


@pytest.mark.parametrize(
    "reported",
    [lambda t: -0.5 * t, lambda t: -45.0, lambda t: -50.0 * (t > 12)],
    ids=["a slow ramp", "losses", "a late answer"],
)
def test_a_battery_that_follows_in_its_own_way_is_counted_on(reported):
    derating = Derating(50)
    for second in range(100):
        derating.observe(second, -50, reported(second))
        assert derating.least_kw == -math.inf


@pytest.mark.parametrize("ending", [lambda d: d.expire(316), lambda d: d.observe(20, -50, -30)])
def test_the_full_power_is_tried_again_after_five_minutes_or_once_it_comes(ending):
    derating = Derating(50)
    for second in (0, 15):
        derating.observe(second, -50, -10)
    derating.expire(314)
    assert (derating.clipped(-50), derating.clipped(50)) == (-10, 50)
    ending(derating)
    assert (derating.clipped(-50), derating.cause) == (-50, "")


def test_the_noise_of_a_derated_battery_brings_no_setpoints_for_the_next():
    spare = "batteries.spare={capacity: 200 kWh, power: 50 kW, initial: 50 %}"
    steps = [{"battery": {"power": -25}, "spare": {"power": 0}, "press": PRESS}]
    loop = following(SHOP, steps, spare, "guard.shed=[battery, spare]", "tariff.connection_limit=20 kW")
    restrict(loop, -4, 50)
    for jump in [0, 0.2] * 20:
        loop.offsets["battery", "power"] = jump
        loop.run(1, tick=1)
    assert max(meter(loop)[25:]) <= 20
    assert len(sent(loop, "spare", "power")) <= 3
