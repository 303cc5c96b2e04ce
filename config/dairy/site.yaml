# yaml-language-server: $schema=../site.schema.json
#
# A made-up dairy, with made-up prices. It makes its own heat, ice water and some of its power. The pasteuriser
# is sterilised before each run, and cleaned in place after it.
version: 1
name: dairy
description: A pasteuriser that is cleaned after each run, fermenters, filling lines and an energy hub
timezone: Europe/Berlin

control: {mode: shadow, every: 30 min, step: 30 min, horizon: 24 h, gap: 1 %}

tariff:
  currency: EUR
  energy: {daily: {"00:00": 80, "06:00": 130, "11:00": 20, "16:00": 160, "21:00": 95}, unit: EUR/MWh}
  surcharges: {network: 45 EUR/MWh}
  demand: {price: 10 EUR/kW, per: month, peak_so_far: 900 kW}
  export: {price: energy, limit: 500 kW}
  connection_limit: 1600 kW

shifts:
  early: "mon-sat 06:00 .. 14:00"
  late: "mon-fri 14:00 .. 22:00"
crews:
  fillers: {people: {early: 5, late: 3}}

carriers:
  gas: {price: 55 EUR/MWh}
  heat: {demand: {weekly: {mon-fri: {"05:00": 700, "22:00": 300}, sat-sun: 300}, unit: kW}}
  icewater: {demand: {weekly: {mon-fri: {"05:00": 450, "20:00": 120}, sat-sun: 150}, unit: kW}}
  brine: {}

converters:
  chp:
    takes: gas
    makes: {electricity: 40 %, heat: 46 %}
    output: 200 .. 400 kW
    min_run: 2 h
    min_rest: 1 h
    start_cost: 15 EUR
    max_starts_per_day: 3
  boiler: {takes: gas, makes: {heat: 92 %}, output: 0 .. 1500 kW}
  heat_pump: {makes: {heat: 3.2, icewater: 2.2}, output: 150 .. 450 kW, min_run: 1 h}
  chiller1: {makes: {icewater: 4}, output: 100 .. 400 kW, min_run: 30 min}
  chiller2: {makes: {icewater: 3.5}, output: 100 .. 400 kW, min_run: 30 min}
  store_compressor: {makes: {brine: 2.8}, output: 60 .. 250 kW, min_run: 30 min}

tanks:
  hot_tank: {carrier: heat, capacity: 2500 kWh, power: 800 kW, initial: 50 %, loss: 0.3 %/h}
  ice_bank:
    carrier: icewater
    capacity: 3000 kWh
    power: 400 kW
    discharge_power: 700 kW
    initial: 50 %
    charge_efficiency: 90 %
    loss: 0.2 %/h

zones:
  cold_store:
    band: 2 .. 6 °C
    initial: 4 °C
    final: 4 °C
    heat_capacity: 250 kWh/K
    conductance: 4 kW/K
    outdoor: {daily: [11, 10, 14, 20, 23, 22, 18, 14], unit: °C}
    gains: 35 kW
    cooling: {carrier: brine, power: 250 kW}

batteries:
  battery:
    capacity: 800 kWh
    power: 400 kW
    charge_efficiency: 95 %
    discharge_efficiency: 95 %
    min: 10 %
    initial: 50 %
    wear_cost: 20 EUR/MWh

generators:
  pv:
    curtailable: true
    available:
      unit: kW
      daily: [0, 0, 0, 0, 0, 10, 60, 180, 350, 520, 660, 750, 780, 750, 660, 520, 350, 180, 60, 10, 0, 0, 0, 0]

stores:
  tankers: {unit: m3, unlimited: true}
  raw_milk: {capacity: 500 m3, min: 30 m3, initial: 200 m3}
  pasteurised_milk: {capacity: 120 m3, initial: 40 m3}
  yoghurt_base: {capacity: 60 m3, initial: 20 m3}
  bottles: {produce: {amount: 150 m3, per: day, days: mon-fri, by: "22:00"}}
  cups: {produce: {amount: 40 m3, per: day, days: mon-fri, by: "22:00"}}

processes:
  intake:
    rate: 25 m3/h
    takes: {tankers: 1}
    makes: {raw_milk: 1}
    power: 30 kW
    schedule: "mon-fri 06:00 .. 14:00"
  pasteuriser:
    rate: 20 m3/h
    takes: {raw_milk: 1, heat: 12 kWh/m3, icewater: 8 kWh/m3}
    makes: {pasteurised_milk: 1}
    power: 110 kW
    min_run: 2 h
    max_run: 8 h
    min_rest: 2 h
    startup: {time: 30 min, power: 60 kW, takes: {heat: 200 kW}}
    shutdown: {time: 90 min, power: 40 kW, takes: {heat: 400 kW}}
  bottler:
    rate: 8 .. 14 m3/h
    takes: {pasteurised_milk: 1}
    makes: {bottles: 1}
    power: 90 kW + 8 kWh/m3
    crew: {fillers: 3}
    min_run: 2 h
  cup_filler:
    rate: 7 m3/h
    takes: {yoghurt_base: 1}
    makes: {cups: 1}
    power: 120 kW
    crew: {fillers: 2}
    min_run: 2 h

batches:
  fermenter:
    units: 3
    size: 10 .. 20 m3
    duration: 6 h
    takes: {pasteurised_milk: 1}
    makes: {yoghurt_base: 1}
    power: 12 kW

background:
  site: {power: {weekly: {mon-fri: {"05:00": 520, "22:00": 300}, sat-sun: 260}, unit: kW}}
