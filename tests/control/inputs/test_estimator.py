import pytest

from ehms.series.clock import HOUR
from tests.control.mills import MILL, RISING
from tests.loop import Loop, loop_site


def test_nobody_else_can_write_its_state():
    estimator = Loop(loop_site(MILL, prices=RISING)).run(2 * HOUR).controller.estimator
    for name in ("states", "awaited", "knowledge"):
        with pytest.raises(AttributeError):
            setattr(estimator, name, {})
    for view in (estimator.states, estimator.states["mill"], estimator.knowledge):
        with pytest.raises(TypeError):
            view["mill"] = {}
