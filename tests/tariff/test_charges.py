import numpy as np
import pytest
from pytest import approx

from ehms.series.clock import DAY, HOUR, iso, parse_time
from ehms.series.intervals import Series
from ehms.site.bill import bill
from tests.loop import MINUTE, Loop, loop_site
from tests.sites import MONDAY, plan_of, tiny_site, told

MILL = """
stores:
  flour: {produce: 6 t by 2026-06-01T03:00}
processes:
  mill: {rate: 0 .. 6 t/h, makes: {flour: 1}, power: 10 kWh/t}
"""
PRICES = [1, 2, 3]


@pytest.mark.parametrize(
    ("charge", "rates", "cost"),
    [
        ("fixed=48 EUR per day", [6, 0, 0], 66),
        (
            "surcharges={network: {daily: {'00:00': 5, '01:00': 0}, unit: EUR/kWh}}",
            [0, 6, 0],
            120,
        ),
        ("critical_peak={price: 5 EUR/kWh, when: 2026-06-01T00:00 .. 2026-06-01T02:00}", [0, 0, 6], 180),
        (
            "emissions={price: 10 EUR/kg, intensity: {daily: {'00:00': 500, '01:00': 100}, unit: g/kWh}}",
            [0, 6, 0],
            180,
        ),
        ("blocks={per: interval, tiers: [{above: 25 kW, price: 9 EUR/kWh}]}", [2.5, 2.5, 1], 105),
        ("demand={price: 9 EUR/kW, peak_so_far: 20 kW, when: 00:00 .. 01:00}", [2, 4, 0], 100),
        ("demand={price: 9 EUR/kW, peak_so_far: 0 kW, ratchet: {share: 50 %, peak: 80 kW}}", [4, 2, 0], 80),
        ("demand={price: 9 EUR/kW, peak_so_far: 0 kW, season: jul-sep}", [6, 0, 0], 60),
        # The first 20 kW are dear and cannot be avoided; after them the peak is nearly free.
        (
            "demand={tiers: [{price: 9 EUR/kW}, {above: 20 kW, price: 0.1 EUR/kW}], peak_so_far: 0 kW}",
            [6, 0, 0],
            244,
        ),
    ],
)
def test_each_charge_moves_the_plan_as_worked_out_by_hand(charge, rates, cost):
    plan = plan_of(tiny_site(MILL, f"tariff.{charge}"), PRICES)
    assert (told(plan, "mill"), plan.cost) == (approx(rates), approx(cost))


def test_monthly_blocks_count_what_the_month_has_used():
    # A t earns 25 and takes 10 kWh at 1, or at 3 beyond the month's first 1,000 kWh.
    site = tiny_site(
        MILL,
        "stores.flour={unit: t, price: 25 EUR/t}",
        "tariff.blocks={per: month, tiers: [{above: 1 MWh, price: 2 EUR/kWh}]}",
    )
    plan = plan_of(site, [1], states={"tariff.blocks": {"period": MONDAY, "kwh": 960}})
    assert told(plan, "mill") == approx([4])


def test_a_holiday_has_sundays_prices():
    calendar = "tariff.energy={periods: [{when: mon-fri, value: 3 EUR/kWh}], otherwise: 1 EUR/kWh}"
    load = Series.of([(MONDAY, MONDAY + 2 * DAY, 1.0)])
    assert amounts(tiny_site("", calendar), load) == [{"energy": 144}]
    assert amounts(tiny_site("", calendar, "tariff.holidays=[06-01]"), load) == [{"energy": 96}]


def test_an_announced_critical_peak_moves_production_and_can_be_cancelled():
    loop = Loop(loop_site(MILL, prices=[3, 1, 2])).run(55 * MINUTE)
    peak = {
        "id": 4,
        "start": iso(MONDAY + HOUR),
        "end": iso(MONDAY + 2 * HOUR),
        "price": 5000,
        "unit": "EUR/MWh",
    }
    loop.notify("ldc/critical_peak", peak)
    assert told(loop.controller.plan, "mill")[:3] == [0, 0, 6]
    loop.notify("ldc/critical_peak", {"id": 4, "cancel": True})
    assert told(loop.controller.plan, "mill")[:3] == [0, 6, 0]


def random_charges(dice):
    def tiers(per, thresholds):
        prices = dice.uniform(0, 2, 3).round(2)
        return (
            "["
            + ", ".join(
                f"{{above: {t}, price: {p} EUR/{per}}}" for t, p in zip(thresholds, prices, strict=True)
            )
            + "]"
        )

    by_kw, history = tiers("kW", ["0 kW", "15 kW", "40 kW"]), dice.choice(["", ", peak_so_far: 22 kW"])
    day = dice.uniform(0, 2, 24).round(2).tolist()
    night = f"{{name: night, price: 1 EUR/kW, when: 23:00 .. 01:00, averaged_over: 2 h{history}}}"
    ratchet = f"{{share: 70 %, peak: {dice.integers(0, 60)} kW}}"
    by_power, minutes = tiers("kWh", ["0 kW", "15 kW", "40 kW"]), dice.choice([30, 120])
    by_energy = tiers("kWh", ["0 MWh", "5 MWh", "12 MWh"])
    return {
        "time of use": f"surcharges={{network: {{daily: {day}, unit: EUR/kWh}}}}",
        "demand": f"demand=[{{name: all, tiers: {by_kw}{history}}}, {night}]",
        "ratchet": f"demand={{tiers: {by_kw}, ratchet: {ratchet}{history}}}",
        "blocks per interval": f"blocks={{per: interval, averaged_over: {minutes} min, tiers: {by_power}}}",
        "blocks per month": f"blocks={{per: month, when: 22:30 .. 02:00, tiers: {by_energy}}}",
        "critical peak": f"critical_peak={{price: {day[0]} EUR/kWh, when: 23:30 .. 01:00}}",
        "export": f"export={{price: {{daily: {day}, unit: EUR/kWh}}, limit: 25 kW}}",
        "fixed": f"fixed=[{dice.integers(900)} EUR per month, 3 EUR per day]",
        "emissions": f"emissions={{price: 900 EUR/t, intensity: {{daily: {day}, unit: kg/kWh}}}}",
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [*random_charges(np.random.default_rng(0)), "all"])
def test_the_formulation_and_the_bill_agree(kind, seed):
    dice = np.random.default_rng(seed)
    charges = random_charges(dice)
    chosen = charges.values() if kind == "all" else [charges[kind]]
    power = f"{{daily: {dice.integers(-20, 9, 24).tolist()}, unit: kW}}"
    roof = [f"background.roof={{power: {power}, generates: true}}"]
    site = tiny_site(
        MILL,
        "stores.flour.produce=13 t by 2026-06-01T03:00",
        *(f"tariff.{c}" for c in chosen),
        *roof * (kind in ("export", "all")),
    )
    # The month ends inside the plan.
    plan = plan_of(site, dice.uniform(-0.3, 1, 5).round(2).tolist(), MONDAY - 2 * HOUR)
    assert plan.objective == approx(plan.cost, abs=1e-4)


def amounts(site, load):
    return [{line.name: round(line.amount, 2) for line in month.lines} for month in bill(site, load)]


def test_a_ratchet_bills_a_share_of_an_earlier_peak_for_as_long_as_it_looks_back():
    months = [parse_time(f"2026-0{month}-01T00:00Z") for month in range(1, 6)]
    load = Series.of(
        [(start, end, kw) for start, end, kw in zip(months, months[1:], [100, 10, 90, 10], strict=False)]
    )
    demand = "tariff.demand={price: 1 EUR/kW, ratchet: {share: 80 %, periods: 2, months: jan-feb}}"
    assert [month["demand"] for month in amounts(tiny_site("", demand), load)] == [100, 80, 90, 10]


def test_export_is_paid_at_its_own_price():
    load = Series.of([(MONDAY, MONDAY + HOUR, 10.0), (MONDAY + HOUR, MONDAY + 2 * HOUR, -20.0)])
    assert amounts(tiny_site("", "tariff.export={price: 0.1 EUR/kWh}"), load) == [
        {"energy": 10, "export": -2}
    ]
