import math

import pytest

from ehms.errors import InputError
from tests.sites import expected, plan_of, tiny_site, told

# So light a hall that it settles within the hour: each degree below the outdoors takes 2 kW.
HALL = """
carriers: {cold: {}}
converters:
  chiller: {makes: {cold: 4}, output: 0 .. 100 kW}
zones:
  hall:
    band: 18 .. 20 °C
    heat_capacity: 1 Wh/K
    conductance: 2 kW/K
    outdoor: 30 °C
    cooling: {carrier: cold, power: 100 kW}
"""
HEAT = """
background: {load: 50 kW}
carriers:
  gas: {price: 0.9 EUR/kWh}
  heat: {demand: 45 kW}
converters:
  boiler: {takes: gas, makes: {heat: 90 %}, output: 0 .. 100 kW}
  pump: {makes: {heat: 3}, output: 0 .. 100 kW}
  chp: {takes: gas, makes: {electricity: 30 %, heat: 45 %}, output: 10 .. 40 kW}
"""


@pytest.mark.parametrize(
    ("setting", "cold_kw"),
    [
        ("zones.hall.initial=20 °C", 20),
        ("zones.hall.outdoor=86 °F", 20),
        ("zones.hall.outdoor={daily: [303.15], unit: K}", 20),
        ("zones.hall.gains=4 kW", 24),
        ("background.oven={power: 16 kW, heats: {hall: 50 %}}", 28),
    ],
)
def test_the_chiller_makes_what_the_hall_takes(setting, cold_kw):
    plan = plan_of(tiny_site(HALL, setting), [1])
    assert told(plan, "hall", "cooling") == told(plan, "chiller") == [pytest.approx(cold_kw)]
    assert expected(plan, "chiller", "power") == [pytest.approx(cold_kw / 4)]


def test_a_tank_moves_the_chilling_to_the_cheap_hour_with_its_losses():
    tank = "tanks.t={carrier: cold, capacity: 99 kWh, power: 99 kW, discharge_efficiency: 80 %}"
    plan = plan_of(tiny_site(HALL, tank, "tanks.t.charge_pump=4 %"), [1, 5])
    assert told(plan, "t", "flow") == pytest.approx([25, -20])
    assert plan.cost == pytest.approx(45 / 4 + 1)


def test_a_hall_outside_its_band_is_cooled_at_full_power():
    site = tiny_site(HALL, "zones.hall.heat_capacity=20 kWh/K")
    plan = plan_of(site, [9, 9, 1], states={"hall": {"temperature": 30}})
    assert told(plan, "hall", "cooling")[:2] == pytest.approx([100, 100])
    assert plan.shortfalls[0].rule == "warmer than its band"
    assert plan.shortfalls[0].amount == pytest.approx(10 - 50 * (1 - math.exp(-0.1)), abs=1e-4)


def test_a_zone_is_never_heated_and_cooled_at_once():
    heating = ["carriers.heat={}", "converters.heater={makes: {heat: 1}, output: 0 .. 50 kW}"]
    plan = plan_of(tiny_site(HALL, *heating, "zones.hall.heating={carrier: heat, power: 50 kW}"), [-1])
    assert (told(plan, "hall", "heating"), plan.cost) == ([0], pytest.approx(-6))


def test_heat_comes_from_the_cheapest_converter():
    plan = plan_of(tiny_site(HEAT, "converters.chp=null"), [1, 4])
    assert (told(plan, "pump"), told(plan, "boiler")) == ([45, 0], [0, 45])
    assert plan.breakdown == pytest.approx({"gas": 45, "energy": 65 + 200})


@pytest.mark.parametrize(
    ("setting", "kw"), [("heat.vents=false", 30), ("heat.vents=true", 40), ("gas.limit=50 kW", 15)]
)
def test_a_chp_unit_follows_the_heat_unless_that_can_be_let_go(setting, kw):
    assert told(plan_of(tiny_site(HEAT, f"carriers.{setting}"), [9]), "chp") == [pytest.approx(kw)]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("zones.hall.band=18 .. 20 kW", "zones.hall.band: kW cannot be converted"),
        ("zones.hall.cooling.carrier=cool", "there is no carrier 'cool'; did you mean 'cold'"),
        ("converters.chiller.heats={hal: 5 %}", "heats.hal: there is no zone 'hal'"),
        ("converters.chiller.makes={cold: 92}", "did you mean '92 %'"),
        ("stores.s={unit: t, heats: {hall: 5 %}}", "not possible for a store"),
    ],
)
def test_mistakes_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        tiny_site(HALL, setting)


# Its walls pass next to no heat, so each degree takes 10 kWh.
ROOM = """
carriers:
  cold: {price: 1 EUR/kWh}
  heat: {price: 1 EUR/kWh}
zones:
  room: {band: 2 .. 8 °C, initial: 5 °C, heat_capacity: 10 kWh/K, conductance: 1e-6 kW/K, outdoor: 5 °C}
"""
COOLS = "zones.room.cooling={carrier: cold, power: 20 kW}"
HEATS = "zones.room.heating={carrier: heat, power: 20 kW}"


@pytest.mark.parametrize(
    ("settings", "cost", "temperature"),
    [
        ([COOLS], 0, 5),
        ([COOLS, "zones.room.final=3 °C"], 20, 3),
        ([COOLS, "zones.room.final=7 °C"], 0, 5),
        ([HEATS, "zones.room.final=6 °C"], 10, 6),
        ([HEATS, "zones.room.final=3 °C"], 0, 5),
        ([COOLS, HEATS, "zones.room.final=3 .. 4 °C"], 10, 4),
        ([COOLS, HEATS, "zones.room.final=6.5 .. 7 °C"], 15, 6.5),
    ],
)
def test_a_zone_ends_the_plan_at_its_final_temperature(settings, cost, temperature):
    plan = plan_of(tiny_site(ROOM, *settings), [1, 1])
    assert (plan.cost, expected(plan, "room", "temperature")[-1]) == pytest.approx(
        (cost, temperature), abs=1e-3
    )


def test_a_final_temperature_out_of_reach_is_a_shortfall():
    plan = plan_of(tiny_site(ROOM, COOLS, "zones.room.final=2 °C"), [1])
    assert [(s.rank, s.amount, s.unit) for s in plan.shortfalls] == [
        ("outlook", pytest.approx(1, abs=1e-3), "K")
    ]


@pytest.mark.parametrize(("final", "cost"), [(["zones.room.final=3 °C"], 10), ([], 0)])
def test_a_backtests_other_runs_end_as_cold_as_ehms_did(final, cost):
    plan = plan_of(tiny_site(ROOM, COOLS, *final), [1, 1], closing={"room": {"temperature": 4.0}})
    assert plan.cost == pytest.approx(cost, abs=1e-3)


def test_a_slice_of_a_run_has_no_final_temperature():
    assert plan_of(tiny_site(ROOM, COOLS, "zones.room.final=3 °C"), [1], open_ended=True).cost == 0


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ([COOLS, HEATS, "zones.room.final=4 °C"], "must be a range"),
        ([COOLS, "zones.room.final=1 °C"], "cannot be reached within the band"),
        ([HEATS, "zones.room.final=9 .. 10 °C"], "cannot be reached within the band"),
    ],
)
def test_a_wrong_final_temperature_is_refused(settings, fault):
    with pytest.raises(InputError, match=rf"zones\.room\.final.*{fault}"):
        tiny_site(ROOM, *settings)


def test_a_tank_keeps_a_margin_to_empty_since_nothing_else_would_serve_its_carrier():
    text = """
    carriers: {heat: {demand: 50 kW}}
    converters: {boiler: {makes: {heat: 1}, output: 0 .. 200 kW}}
    tanks: {buffer: {carrier: heat, capacity: 100 kWh, power: 100 kW, initial: 50 %}}
    """
    assert expected(plan_of(tiny_site(text), [9, 1]), "buffer", "soc")[0] == pytest.approx(0)
    noisy = {"buffer": {"level": 50, "variance": 4}}
    plan = plan_of(tiny_site(text), [9, 1], margin=0.02, states=noisy)
    assert expected(plan, "buffer", "soc")[0] == pytest.approx(3 * 2)
