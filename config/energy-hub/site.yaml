# yaml-language-server: $schema=../site.schema.json
#
# A made-up food works with one or two of every kind of asset. All figures and prices are made up.
version: 1
name: energy-hub
description: A small site that mixes every kind of asset
timezone: Europe/Berlin

control: {every: 30 min, step: 30 min, horizon: 24 h, gap: 0.5 %, improve_for: 0.5 s}

shifts: {early: "06:00 .. 14:00", late: "14:00 .. 22:00"}

guard: {shed: [battery, mill]}

tariff:
  currency: EUR
  energy:
    unit: EUR/MWh
    daily: [105, 98, 92, 90, 94, 112, 160, 210, 195, 150, 118, 96, 84, 80, 92, 125, 170, 235, 270, 245, 190, 150, 125, 112]
  demand: {price: 9 EUR/kW, per: month}
  export: {price: 60 EUR/MWh, limit: 80 kW}
  connection_limit: 400 kW

crews:
  operators: {people: {early: 4, late: 2}}

stores:
  grain: {unit: t, unlimited: true}
  meal: {capacity: 8 t, initial: 3 t}
  flakes: {produce: 4 t per day}
  malt: {produce: 1 t per day}

carriers:
  gas: {price: 75 EUR/MWh}
  heat: {demand: {unit: kW, daily: {"06:00": 70, "22:00": 35}}, vents: true}
  cold: {}

processes:
  mill:
    rate: 0.5 .. 1 t/h
    takes: {grain: 1}
    makes: {meal: 1}
    power: 60 kWh/t
    min_run: 1 h
  flaker:
    takes: {meal: 1}
    makes: {flakes: 1}
    heats: {packing_hall: 30 %}
    states:
      slow: {rate: 0.4 t/h, power: 25 kW, crew: {operators: 2}}
      fast: {rate: 0.8 t/h, power: 55 kW, crew: {operators: 4}}
  extractor: {power: 8 kW, schedule: [early, late]}

batches:
  kiln: {size: 0.5 .. 1 t, duration: 3 h, takes: {grain: 1}, makes: {malt: 1}, power: 10 kW + 20 kW/t}

routes:
  specials:
    stages:
      roast: {units: [roaster], power: 30 kW}
      pack: {units: [packer], power: 5 kW}
    orders:
      1: {durations: {roast: 1 h, pack: 30 min}}

converters:
  chp: {takes: gas, makes: {electricity: 36 %, heat: 52 %}, output: 15 .. 30 kW, min_run: 2 h, start_cost: 2 EUR}
  boiler: {takes: gas, makes: {heat: 92 %}, output: 0 .. 120 kW}
  heat_pump: {makes: {heat: 3}, output: 0 .. 45 kW}
  chiller: {makes: {cold: 4}, output: 0 .. 80 kW}

tanks:
  hot_water: {carrier: heat, capacity: 200 kWh, power: 60 kW, initial: 50 %, loss: 0.5 %/h}

zones:
  packing_hall:
    band: 16 .. 20 °C
    heat_capacity: 25 kWh/K
    conductance: 2.5 kW/K
    outdoor: {unit: °C, daily: [18, 17, 17, 20, 24, 27, 29, 30, 28, 25, 22, 20]}
    cooling: {carrier: cold, power: 80 kW}

batteries:
  battery:
    capacity: 200 kWh
    power: 80 kW
    charge_efficiency: 95 %
    discharge_efficiency: 95 %
    min: 15 %
    initial: 50 %
    wear_cost: 25 EUR/MWh

generators:
  pv:
    available: {unit: kW, daily: [0, 0, 0, 0, 0, 2, 12, 35, 60, 85, 105, 115, 120, 110, 95, 72, 48, 25, 8, 0, 0, 0, 0, 0]}
    curtailable: true

cars:
  staff:
    count: 6
    present: early
    capacity: 50 kWh
    power: 11 kW
    charge_efficiency: 93 %
    discharge_efficiency: 93 %
    min: 20 %
    arrives_with: [35 %, 60 %]
    leaves_with: 80 %
    feeds_back: true
    switches: 2
    wear_cost: 50 EUR/MWh

markets:
  intraday: {price: {unit: EUR/MWh, daily: [100, 90, 170, 150, 85, 160, 290, 140]}, block: 30 min}

flexible_loads:
  ventilation_pause:
    power: -15 .. -5 kW
    min_run: 30 min
    max_run: 1 h
    min_rest: 3 h
    uses: 2 per day
    variable_cost: 120 EUR/MWh
    markets: intraday

dependencies:
  - {when: ventilation_pause runs, never: flaker runs}

background:
  building: {power: {unit: kW, daily: {"06:00": 45, "22:00": 25}}}
