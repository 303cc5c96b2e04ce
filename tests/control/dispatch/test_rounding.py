import json

import pytest

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.control.dispatch.fixed_plans import following, sent
from tests.loop import Loop, loop_site

QUARRY = """
background: {base: 50 kW}
stores: {gravel: {unit: t, unlimited: true}}
processes: {crusher: {rate: 6.000049 .. 12 t/h, makes: {gravel: 1}, power: 5 kWh/t}}
batteries: {battery: {capacity: 300 kWh, power: 30 kW, initial: 50 %}}
"""


def quarry(rates, powers, *settings):
    steps = [
        {"crusher": {"on": True, "rate": rate}, "battery": {"power": kw}}
        for rate, kw in zip(rates, powers, strict=True)
    ]
    return following(QUARRY, steps, "control.step=1 h", *settings)


def test_setpoints_are_rounded_within_the_machines_range():
    loop = quarry([11.999999928, 6.000049, 7.123456789], [-5.3495e-05, -0.0, 1.23456]).run(3 * HOUR)
    assert sent(loop, "crusher", "rate") == [12, 6.0001, 7.1235]
    assert (
        json.dumps([s.values["power"] for s in loop.setpoints() if s.asset == "battery"])
        == "[0.0, 0.0, 1.235]"
    )


def test_the_deadband_keeps_small_changes_back_but_not_those_to_or_from_zero():
    # 5 % are 0.6 t/h and 1.5 kW.
    loop = quarry([8, 8.4, 8.8, 8.8, 8.8], [0, 1, 2, 0, -1], "control.deadband=5 %")
    loop.run(2 * HOUR).exchange()
    assert loop.controller.estimator.checkpoint()["commanded"]["crusher"]["rate"] == 8
    loop.run(3 * HOUR)
    assert (sent(loop, "crusher", "rate"), sent(loop, "battery", "power")) == ([8, 8.8], [0, 1, 0, -1])


def test_the_deadband_may_be_for_some_assets():
    loop = quarry([8, 8.4], [1, 2], "control.deadband={battery: 5 %}").run(2 * HOUR)
    assert (sent(loop, "crusher", "rate"), sent(loop, "battery", "power")) == ([8, 8.4], [1])


def test_the_deadband_yields_to_a_limit():
    loop = quarry([8.4, 8], [0, 0], "control.deadband=5 %")
    loop.deliver(Limit("a", loop.now + HOUR, loop.now + 2 * HOUR, 91))
    assert sent(loop.run(2 * HOUR), "crusher", "rate") == [8.4, 8]


def test_the_deadband_does_not_hold_back_the_guard():
    loop = quarry([8], [0], "control.deadband=50 %", "guard.shed=[crusher]", "tariff.connection_limit=100 kW")
    loop.plant.add_load(11, HOUR)
    assert sent(loop.run(5, tick=1), "crusher", "rate") == [8, pytest.approx(7.5, abs=0.05)]


def test_a_deadband_for_an_unknown_asset_is_refused():
    with pytest.raises(InputError, match=r"control.deadband.crushr: no asset 'crushr'.*crusher"):
        loop_site(QUARRY, "control.deadband={crushr: 2 %}")


def test_flows_that_must_match_are_not_rounded_apart():
    text = """
        carriers: {cold: {demand: 100.00049 kW}}
        converters: {chiller: {makes: {cold: 4}, output: 0 .. 200 kW}}
        """
    loop = Loop(loop_site(text)).run(6 * HOUR)
    assert sent(loop, "chiller", "rate") == [100.00049]
    assert loop.faults() == []
