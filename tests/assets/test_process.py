import pytest

from tests.assets.plants import PRICES, mill
from tests.sites import expected, plan_of, tiny_site, told


@pytest.mark.parametrize(
    ("rate", "power", "rates", "cost"),
    [
        ("0 .. 2 t/h", "1 kWh/t", [2, 0, 0.5, 0], 2 + 0.5 * 2),
        ("1 .. 2 t/h", "1 kWh/t", [1.5, 0, 1, 0], 1.5 + 2),
        ("0 .. 2 t/h", "3 kW + 1 kWh/t", [2, 0, 0.5, 0], 5 + 3.5 * 2),
    ],
)
def test_rate_range_and_linear_power(rate, power, rates, cost):
    site = mill(
        f"processes.mill.rate={rate}", f"processes.mill.power={power}", due="2.5 t by 2026-06-01T04:00"
    )
    plan = plan_of(site, PRICES)
    assert (told(plan, "mill"), plan.cost) == (pytest.approx(rates), pytest.approx(cost))


def test_many_inputs_and_outputs():
    site = tiny_site("""
        stores:
          wheat: {initial: 10 t}
          water: {initial: 10 m3}
          bran: {unit: kg}
          flour: {produce: "2 t by 2026-06-01T02:00"}
        processes:
          mill:
            rate: 1 .. 2 t/h
            takes: {wheat: 1.25, water: 3 m3/h}
            makes: {flour: 1, bran: 0.25}
            power: 1 kWh/t
        """)
    plan = plan_of(site, [1, 5])
    levels = [expected(plan, store)[-1] for store in ("wheat", "water", "bran", "flour")]
    assert levels == pytest.approx([7.5, 7, 500, 2])


def test_background_load_is_billed_and_takes_up_headroom_under_a_limit():
    site = mill("background.lights.power={daily: {'00:00': 1 kW, '01:00': 0 kW}}")
    assert plan_of(site, PRICES).cost == 1 + 3
    site = mill(
        "background.lights.power={daily: {'00:00': 1 kW, '01:00': 0 kW}}", "tariff.connection_limit=1 kW"
    )
    assert plan_of(site, PRICES).cost == 1 + 5 + 2


def test_load_that_the_site_file_does_not_explain_is_planned_for():
    plan = plan_of(mill(), PRICES, states={"grid": {"recent_kw": 2, "lasting_kw": 2}})
    assert plan.cost == 3 + 2 * sum(PRICES)
