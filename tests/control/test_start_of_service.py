from tests.control.mills import MILL, RISING
from tests.loop import Loop, loop_site


def test_setpoints_that_wait_for_the_instance_lock_raise_no_alarm_at_first():
    loop = Loop(loop_site(MILL, prices=RISING))
    loop.wire.send = lambda _: False  # as every driver does until no other copy has been heard
    assert not loop.run(4, tick=1).controller.alarms.open
    assert list(loop.run(10, tick=1).controller.alarms.open) == ["ladder:handed_back"]
