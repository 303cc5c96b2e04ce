import pytest

from ehms.series.clock import HOUR
from tests.assets.plants import machines
from tests.loop import IdealLoop, loop_site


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
