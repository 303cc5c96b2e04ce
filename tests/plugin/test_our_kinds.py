"""Each of our own kinds keeps the contract that we ask of other packages."""

import pytest

from ehms.plugin.registry import kinds
from ehms.plugin.testing import check_kind

FRAME = """
name: trial
timezone: Europe/Berlin
control: {step: 1 h, horizon: 6 h}
tariff: {currency: EUR, energy: 0.1 EUR/kWh, export: {price: 0.02 EUR/kWh}}
"""
MILL = """
stores:
  wheat: {unit: t, unlimited: true, price: 1 EUR/t}
  bran: {capacity: 6 t, initial: 3 t, min: 1 t, demand: 0.5 t/h, loss: 1 %/h, power: 1 kW + 1 kWh/t}
  flour: {produce: 5 t per day by 05:00}
crews:
  millers: {people: {"00:00 .. 04:00": 2, "04:00 .. 12:00": 1}}
processes:
  mill:
    {rate: 1 .. 2 t/h, takes: {wheat: 1.25}, makes: {flour: 1, bran: 0.25}, power: 4 kW + 10 kWh/t,
     min_run: 2 h, max_run: 4 h, min_rest: 2 h, start_cost: 1 EUR, crew: {millers: 1},
     window: "00:00 .. 05:00"}
  sifter:
    makes: {bran: 1 t/h}
    crew: {millers: 1}
    standby_power: 1 kW
    states: {slow: {power: 3 kW}, fast: {power: 8 kW, makes: {bran: 2 t/h}}}
  fan: {power: 2 kW}
  washer: {power: 5 kW}
"""
DEPENDENCIES = """
dependencies:
  - {interlocked: [mill, washer], gap: 2 h}
  - {sequential: [sifter, fan], equal_counts: true}
  - {exclusive: [fan, washer]}
  - {when: mill ends, never: sifter starts, after: 0 .. 1 h}
"""
HUB = """
carriers:
  gas: {price: 0.06 EUR/kWh, limit: 60 kW}
  heat: {demand: 5 kW, vents: true}
  cold: {}
converters:
  chp: {takes: gas, makes: {heat: 50 %, electricity: 35 %}, output: 10 .. 20 kW, min_run: 2 h}
  chiller: {makes: {cold: 4}, output: 0 .. 40 kW}
tanks:
  ice: {carrier: cold, capacity: 40 kWh, power: 20 kW, initial: 50 %, charge_pump: 2 %, loss: 1 %/h}
zones:
  hall:
    {band: 18 .. 22 °C, heat_capacity: 20 kWh/K, conductance: 1 kW/K, outdoor: 30 °C,
     cooling: {carrier: cold, power: 30 kW}, heating: {carrier: heat, power: 10 kW}}
"""
ELECTRIC = """
background:
  lights: {power: {daily: {"00:00": 4 kW, "03:00": 9 kW}}}
batteries:
  cells:
    {capacity: 20 kWh, power: 8 kW, initial: 50 %, min: 10 %, charge_efficiency: 90 %, wear_cost: 5 EUR/MWh}
generators:
  wind: {available: {daily: {"00:00": 12 kW, "02:00": 3 kW}}, curtailable: true, curtailment_cost: 10 EUR/MWh}
"""
CARS = """
cars:
  yard:
    {count: 2, capacity: 40 kWh, power: 10 kW, arrives_with: [30 %, 50 %], leaves_with: 80 %,
     present: "01:00 .. 05:00", feeds_back: true, switches: 2}
"""
FLEXIBLE = """
background: {base: 20 kW}
markets:
  intraday: {price: 0.15 EUR/kWh, block: 2 h}
flexible_loads:
  pause: {power: -8 .. -2 kW, min_run: 2 h, uses: 2 per day, modulations: 1, markets: intraday}
  boost: {states: [{power: 3 kW}, {power: 6 kW, max_run: 1 h}], order: listed, variable_cost: 10 EUR/MWh}
"""
BATCHES = """
stores:
  dough: {capacity: 20 t, initial: 10 t}
  bread: {produce: 5 t per day by 06:00}
batches:
  oven:
    {size: 1 .. 3 t, duration: 90 min, takes: {dough: 1}, makes: {bread: 1}, power: 2 kW + 5 kW/t, units: 2}
  dryer: {duration: 2 h, makes: {bread: 1 t}, power: 6 kW, pausable: true, standby_power: 1 kW}
"""
ROUTES = """
routes:
  shop:
    stages:
      melt: {units: [furnace], power: 80 kW, turn_down: 30 kW, longest_wait: 1 h}
      cast: {units: [caster], power: 7 kW, setup: 30 min}
    orders:
      1: {durations: {melt: 90 min, cast: 1 h}}
      2: {durations: {melt: 1 h, cast: 45 min}}
"""
TOTALS = """
stores:
  white: {capacity: 9 t, initial: 2 t, demand: 0.5 t/h}
  brown: {capacity: 4000 kg, loss: 1 %/h}
totals:
  flour:
    {stores: [white, brown], min: 1 t, level: 4 t per day by 04:30, produce: 5 t per day by 05:00,
     orders: {a: {amount: 2 t, due: 2026-06-01T02:30}, b: {amount: 3 t, due: 2026-06-01T04:00, priority: 1}}}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {white: 1}, power: 10 kWh/t}
batches:
  stone: {duration: 2 h, makes: {brown: 900 kg}, power: 6 kW}
"""
WORKS = """
stores:
  well: {capacity: 8 m3, initial: 4 m3, max: 6 m3, inflow: {daily: {"00:00": 1 m3/h, "02:00": 6 m3/h}}}
  effluent: {unit: m3, unlimited: true, orders: {1: {amount: 5 m3, due: 2026-06-02T12:00}}}
processes:
  pump: {rate: 2 .. 3 m3/h, takes: {well: 1}, makes: {effluent: 1}, power: 1 kWh/m3}
"""
CIRCUITS = """
circuits:
  transformer: {limit: 22 kW, export_limit: 6 kW, feeds: [wind, lights, panel]}
  panel: {limit: 12 kW, feeds: [sifter, cells]}
"""
SITES = {
    **dict.fromkeys(["stores", "crews", "processes"], MILL),
    **dict.fromkeys(["carriers", "converters", "tanks", "zones"], HUB),
    **dict.fromkeys(["background", "batteries", "generators"], ELECTRIC),
    **dict.fromkeys(["markets", "flexible_loads"], FLEXIBLE),
    "dependencies": MILL + DEPENDENCIES,
    "cars": CARS,
    "totals": TOTALS,
    "circuits": ELECTRIC + MILL + CIRCUITS,
    "batches": BATCHES,
    "routes": ROUTES,
}
MESSAGES = {
    "totals": {"orders/flour": {"id": "c", "amount": "1 t", "due": "2026-06-01T03:00+02:00"}},
    "cars": {"cars/yard": {"car": "1", "soc": 20, "departure": "2026-06-01T04:00+02:00"}},
    "routes": {"orders/shop": {"orders": {"3": {"durations": {"melt": "1 h", "cast": "1 h"}}}}},
}


def test_every_kind_has_a_site_here():
    ours = {name for name, kind in kinds().items() if kind.build.__module__.startswith("ehms.assets.")}
    assert SITES.keys() == ours and len(ours) == 18


@pytest.mark.parametrize("section", SITES)
def test_it_keeps_the_contract(section):
    check_kind(section, FRAME + SITES[section], messages=MESSAGES.get(section), trials=2)


def test_a_store_with_an_inflow_keeps_it_too():
    check_kind("stores", FRAME + WORKS, trials=2)


def test_a_machine_with_a_curve_keeps_it_too():
    curve = 'processes: {pump: {rate: 1 .. 2 m3/h, makes: {tank: 1}, power: {polynomial: "2 + 9 q^2"}}}'
    check_kind("processes", f"{FRAME}stores: {{tank: {{capacity: 5 m3, demand: 1 m3/h}}}}\n{curve}", trials=1)
