import pytest

from ehms.series.clock import HOUR
from ehms.simulation.imperfections import Imperfections
from tests.assets.plants import machines
from tests.loop import IdealLoop, Loop, loop_site


@pytest.mark.parametrize(("price", "paid", "aim"), [(45, 0, 20.4), (60, 0, 10), (45, 10, 10), (30, 10, 20)])
def test_a_typical_day_need_repay_only_two_thirds_of_a_first_peak(price, paid, aim):
    # A second machine moves 120 kWh a day to a price 0.1 lower, which repays 36 EUR/kW in 30 days.
    text = (
        machines([10, 10], 24, "per day")
        + f"tariff: {{demand: {{price: {price} EUR/kW, peak_so_far: {paid} kW}}}}"
    )
    site = loop_site(text, "control.horizon=24 h", prices=[0.1] * 12 + [0.2])
    plan = IdealLoop(site).run(HOUR).controller.plan
    assert plan.outlook.peak_aims_kw["tariff.demand"] == pytest.approx(aim, abs=0.01)


def test_the_aim_is_worked_out_again_once_a_bias_is_learnt():
    # Two machines of 10 kW turn out to draw 11.5 kW each. Under an aim of 20 kW only one could run.
    text = machines([10, 10], 24, "per day") + "tariff: {demand: {price: 20 EUR/kW}}"
    site = loop_site(text, "control.horizon=24 h", prices=[0.1] * 12 + [0.2])
    loop = Loop(site, imperfections=Imperfections(draws_more=0.15)).run(6 * HOUR, tick=300)
    aims = [cycle.plan["outlook"]["peak_aims_kw"]["tariff.demand"] for cycle in loop.cycles()]
    assert aims[0] == pytest.approx(20) and aims[-1] >= 23
