from dataclasses import replace

import pytest

from ehms.control.operator.overrides import COMMAND_LINE, to_record
from ehms.domain.override import Override
from ehms.plugin.messages import Notification
from ehms.series.clock import HOUR
from tests.control.dispatch.fixed_plans import following, meter
from tests.control.dispatch.test_balancing import PRESS, SHOP
from tests.loop import loop_site

SHADOW = {"action": "shadow", "for": "1 h", "by": "Ann"}


@pytest.fixture
def loop():
    """The meter reads 60 kW: 10 of background, 30 of the press and 20 of the battery."""
    return following(SHOP, [{"battery": {"power": 20.0}, "press": PRESS}]).run(2, tick=1)


def test_shadow_ends_each_setpoint_once(loop):
    before = len(loop.setpoints())
    loop.deliver(Notification("override", SHADOW))
    assert meter(loop.run(4, tick=1).run(60, tick=20))[3:] == [60] + [10] * 62
    assert [s.valid_until - loop.start for s in loop.setpoints()[before:]] == [4, 4]
    assert loop.alarms() == {}


def test_out_of_service_ends_only_that_assets(loop):
    loop.deliver(Notification("override", {**SHADOW, "action": "out_of_service", "asset": "battery"}))
    assert meter(loop.run(4, tick=1))[-1] == 40


def test_it_is_done_when_the_link_is_back(loop):
    loop.wire.stop()
    loop.deliver(Notification("override", SHADOW))
    assert meter(loop.run(20, tick=5))[-1] == 60
    loop.wire.start()
    assert meter(loop.run(3, tick=1))[-1] == 10


def test_it_is_repeated_until_the_plc_answers(loop):
    loop.deaf = {"battery"}
    loop.deliver(Notification("override", SHADOW))
    assert meter(loop.run(5, tick=1))[-1] == 30
    loop.deaf = set()
    assert meter(loop.run(12, tick=2))[-1] == 10


def test_it_is_done_after_a_restart_during_which_the_override_was_given(loop):
    loop.restart(down=30)
    override = Override("a", "shadow", None, loop.now + HOUR, "Ann")
    loop.history.add_override(loop.now, COMMAND_LINE, to_record(override))
    assert meter(loop.run(3, tick=1))[-1] == 10
    before = len(loop.setpoints())
    loop.restart()
    assert len(loop.run(3, tick=1).setpoints()) == before


def test_a_site_file_in_shadow_mode_ends_them_too(loop):
    loop.restart(site=loop_site(SHOP, "control.mode=shadow"))
    assert meter(loop.run(3, tick=1))[-1] == 10


def test_a_plc_whose_clock_is_ahead_gets_a_longer_notice(loop):
    receive = loop.wire.receive

    def five_seconds_ahead(message):
        is_setpoint = hasattr(message, "valid_until")
        receive(replace(message, valid_until=message.valid_until - 5) if is_setpoint else message)

    loop.wire.receive = five_seconds_ahead
    loop.deliver(Notification("override", SHADOW))
    assert meter(loop.run(15, tick=1))[-1] == 10
