# yaml-language-server: $schema=../site.schema.json
#
# The tire plant of Wang, Shi and Zhou, "Intelligent Demand Response for Industrial Energy Management
# Considering Thermostatically Controlled Loads and EVs". What the paper does not print is marked "assumed".
version: 1
name: tire-plant
description: Six tasks with operating states, three shifts, a cooled hall, chilled water, PV and 320 cars
timezone: Asia/Shanghai

control: {every: 15 min, step: 15 min, horizon: 24 h, gap: 0.5 %}

shifts: {night: "00:00 .. 08:00", day: "08:00 .. 16:00", evening: "16:00 .. 24:00"}

tariff:
  currency: CNY
  energy: # made-up levels
    unit: CNY/kWh
    daily: {"00:00": 0.55, "08:00": 1.40, "11:00": 0.98, "18:00": 1.40, "21:00": 0.98}
  export: {price: 0.88 CNY/kWh, limit: 2000 kW}
  connection_limit: 4000 kW

crews:
  workers: {people: {night: 40, day: 180, evening: 140}} # without the office staff

stores: # stocks and capacities assumed
  rubber: &stock {capacity: 20 t, initial: 2 t, final: 2 t}
  tread: *stock
  bead: *stock
  carcass: *stock
  tires: {produce: 3300 pcs per day}

processes:
  mixing:
    makes: {rubber: 1}
    heats: &half {hall: 50 %}
    states:
      low: {rate: 1.5 t/h, power: 450 kW, crew: {workers: 10}}
      medium: {rate: 2 t/h, power: 600 kW, crew: {workers: 20}}
      high: {rate: 2.5 t/h, power: 750 kW, crew: {workers: 30}}
  tread_a:
    takes: {rubber: 1.1}
    makes: {tread: 1}
    heats: *half
    states:
      high: {rate: 1 t/h, power: 200 kW, crew: {workers: 30}}
  tread_b:
    takes: {rubber: 1.1}
    makes: {tread: 1}
    heats: *half
    states:
      low: {rate: 0.5 t/h, power: 100 kW, crew: {workers: 20}}
      high: {rate: 1 t/h, power: 200 kW, crew: {workers: 30}}
  beading:
    takes: {rubber: 0.9}
    makes: {bead: 1}
    heats: *half
    states:
      low: {rate: 0.3 t/h, power: 60 kW, crew: {workers: 20}}
      high: {rate: 0.5 t/h, power: 100 kW, crew: {workers: 30}}
  calendering:
    takes: {rubber: 0.9}
    makes: {carcass: 1}
    heats: *half
    states:
      low: {rate: 0.8 t/h, power: 240 kW, crew: {workers: 20}}
      medium: {rate: 1 t/h, power: 300 kW, crew: {workers: 30}}
      high: {rate: 1.5 t/h, power: 450 kW, crew: {workers: 40}}
  curing:
    takes: {tread: 4 kg/pcs, bead: 2 kg/pcs, carcass: 4 kg/pcs}
    makes: {tires: 1}
    heats: *half
    states:
      low: {rate: 150 pcs/h, power: 450 kW, crew: {workers: 30}}
      medium: {rate: 200 pcs/h, power: 600 kW, crew: {workers: 40}}
      high: {rate: 250 pcs/h, power: 750 kW, crew: {workers: 50}}

carriers:
  cold: {}

converters:
  chiller: {makes: {cold: 5}, output: 0 .. 2100 kW}

tanks:
  chilled_water:
    carrier: cold
    capacity: 10 MWh
    power: 1800 kW
    charge_efficiency: 95 %
    discharge_efficiency: 92 %
    loss: 3.5 %/h
    charge_pump: 0.8 %
    discharge_pump: 0.7 %

zones:
  hall:
    band: 19 .. 21 °C # assumed
    heat_capacity: 6055.125 kJ/K
    conductance: 15.3 kW/K
    outdoor: # assumed
      unit: °C
      daily: [26, 25, 25, 24, 24, 24, 25, 26, 28, 29, 31, 32, 33, 34, 34, 34, 33, 32, 31, 29, 28, 27, 27, 26]
    gains: {unit: kW, daily: [4, 24, 15]} # the people of each shift
    cooling: {carrier: cold, power: 3900 kW}

generators:
  pv:
    available: # assumed
      unit: kW
      daily: [0, 0, 0, 0, 0, 0, 60, 250, 520, 800, 1020, 1150, 1180, 1100, 930, 690, 400, 150, 24, 0, 0, 0, 0, 0]

cars:
  night_cars: &cars
    count: 40
    present: night
    capacity: 24 kWh
    power: 3.3 kW
    charge_efficiency: 95 %
    discharge_efficiency: 95 %
    min: 20 %
    arrives_with: [40 %, 50 %, 60 %, 70 %, 80 %] # assumed
    leaves_with: 90 %
    feeds_back: true
    switches: 2 # assumed
  day_cars: {<<: *cars, count: 160, present: day}
  evening_cars: {<<: *cars, count: 120, present: evening}

background:
  fixed: {power: {unit: kW, daily: [20, 60, 48]}}
