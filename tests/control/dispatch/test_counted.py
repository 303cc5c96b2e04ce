"""The guard behind a meter that is only a kWh counter, judged by the plant's true power in each second."""

import math

import numpy as np
import pytest

from ehms.plugin.messages import Reading
from ehms.series.clock import HOUR
from tests.loop import MINUTE, IdealLoop, loop_site

SITE = """
batteries:
  battery: {capacity: 1000 kWh, power: 150 kW, initial: 800 kWh, final: 0 kWh, wear_cost: 1 EUR/kWh}
background: {base: 60 kW}
guard: {shed: [battery]}
"""


class CountedLoop(IdealLoop):
    def __init__(self, limit_kw, step_kwh, period=1, has_export=False, refresh=1, phase=0, text=SITE):
        limit = f"tariff.limits=[{{limit: {limit_kw} kW, when: mon-sun}}]"
        super().__init__(loop_site(text, limit, "control.horizon=2 h", prices=[0.1]))
        self.step_kwh, self.period, self.has_export = step_kwh, period, has_export
        self.silent, self.polled, self.refresh, self.register = {("grid", "power")}, None, refresh, None
        self.phase = phase

    def report(self):
        super().report()
        if self.now % self.period == 0 and self.polled != self.now:
            if (self.now + self.phase) % self.refresh == 0 or self.register is None:
                self.register = self.plant._instruments.kwh
            self.polled, (bought, sold) = self.now, self.register
            for name, kwh in [("energy", bought + 0.37), ("export_energy", sold)][: 1 + self.has_export]:
                value = round(math.floor(kwh / self.step_kwh) * self.step_kwh, 6)
                self.inbox.deliver(Reading("grid", name, value, self.now))

    def true_kw(self, seconds):
        first = len(self.slices)
        self.run(seconds, tick=1)
        return np.array([result.meter.grid_kw[0] for result in self.slices[first:]])


@pytest.mark.slow
@pytest.mark.parametrize("has_export", [False, True])
@pytest.mark.parametrize(("limit_kw", "step_kwh"), [(15, 0.1), (3, 0.01)])
def test_a_steady_load_behind_a_coarse_counter_brings_no_export_and_no_swing(limit_kw, step_kwh, has_export):
    loop = CountedLoop(limit_kw, step_kwh, has_export=has_export)
    loop.plant.add_load(50, HOUR)
    assert loop.true_kw(2 * MINUTE).min() > -0.5
    kw = loop.true_kw(2 * MINUTE)
    assert -0.5 < kw.min() <= kw.max() < limit_kw + 3


@pytest.mark.parametrize(
    ("step_kwh", "period", "has_export", "seconds"),
    [
        (0.001, 1, False, 5),
        (0.001, 5, False, 15),
        (0.001, 5, True, 10),
        (0.1, 1, True, 30),  # three steps at 35 kW
        (0.1, 1, False, 55),  # two steps at 15 kW fail to come
    ],
)
def test_a_load_that_goes_and_comes_back_is_followed_without_overshoot(step_kwh, period, has_export, seconds):
    """The export is no more than that of so many seconds at 35 kW."""
    loop = CountedLoop(15, step_kwh, period, has_export)
    loop.plant.add_load(50, 152)
    loop.true_kw(152)
    kw = loop.true_kw(2 * MINUTE)
    assert kw.min() > -40  # a new plan may still add its margin to the discharge
    assert -kw.clip(max=0).sum() <= 35 * seconds and kw[-1] > 0
    loop.plant.add_load(50, HOUR)
    kw = loop.true_kw(MINUTE)
    assert kw.min() > -0.5 and kw[-1] < 25


@pytest.mark.parametrize("has_export", [False, True])
def test_a_register_that_is_refreshed_slowly_sets_off_no_swing(has_export):
    loop = CountedLoop(15, 0.01, has_export=has_export, refresh=15)
    loop.plant.add_load(20, HOUR)
    loop.plant.add_load(30, 125)
    assert loop.true_kw(125).min() > -0.5
    kw = loop.true_kw(2 * MINUTE)
    assert -20 < kw.min() <= kw.max() < 50 and kw[50:].min() > -0.5


@pytest.mark.parametrize(("refresh", "phase"), [(5, 2), (15, 11), (30, 21)])
def test_a_slow_register_with_coarse_steps_is_not_taken_for_a_live_one(refresh, phase):
    """Some of its refreshes rise by one step, as a live counter does, and others by several."""
    loop = CountedLoop(80, 0.1, has_export=True, refresh=refresh, phase=phase)
    loop.plant.add_load(10, HOUR)
    assert loop.true_kw(2 * MINUTE) == pytest.approx(70)
    assert loop.alarms() == {}


@pytest.mark.slow
def test_a_limit_is_held_on_the_mean_while_a_load_keeps_rising():
    loop = CountedLoop(50, 0.01, has_export=True, refresh=15)
    kw = []
    for _ in range(15 * 12):
        loop.plant.add_load(0.3, HOUR)
        kw.extend(loop.true_kw(5))
    assert 48.5 < np.mean(kw) <= 50
