# yaml-language-server: $schema=../site.schema.json
#
# A made-up ice plant at the far end of a real 20 kV network. oberrhein.json is pandapower's
# mv_oberrhein (179 buses; BSD 3-Clause, University of Kassel and Fraunhofer IEE), without its map data.
version: 1
name: cold-store
description: An ice plant on a 179-bus pandapower network, with a table, a control and a capacitor bank
timezone: Europe/Berlin

control: {mode: shadow, every: 30 min, step: 1 h, horizon: 24 h, gap: 1 %, improve_for: 0.5 s}

tariff:
  currency: EUR
  energy: # made-up prices, one for each hour
    unit: EUR/MWh
    daily: [88, 82, 79, 78, 80, 91, 118, 142, 131, 98, 64, 31, 12, 9, 24, 58, 97, 139, 171, 164, 133, 112, 101, 93]

feeder:
  file: oberrhein.json
  bus: Bus 117
  load_profile: {daily: {"00:00": 55, "06:00": 85, "09:00": 95, "17:00": 100, "21:00": 70}, unit: "%"}
  capacitors:
    bank: {bus: Bus 117, steps: 4, step: 200 kvar, max_moves: 12 per day, move_cost: 0.2 EUR}
  limits: {voltage: 0.965 .. 1.05 pu, power_factor: 0.92}

background:
  lights_and_doors: {power: 60 kW, power_factor: 0.98}

stores:
  water: {unit: t, unlimited: true}
  ice:
    capacity: 240 t
    min: 20 t
    initial: 100 t
    demand: {daily: {"00:00": 4, "05:00": 18, "15:00": 8}, unit: t/h}
    power: {polynomial: 20 + 30 q} # keeping it frozen; q is how full it is
    power_factor: 0.9

processes:
  ice_maker_1: # from the maker's table
    rate: 4 .. 12 t/h
    takes: {water: 1}
    makes: {ice: 1}
    power: {points: [[4, 330], [8, 560], [12, 900]], unit: kW}
    power_factor: 0.82
    min_run: 1 h
  ice_maker_2: # as 'ehms fit' would print it; the best fan speed depends on the rate
    rate: 4 .. 12 t/h
    controls: {fan: 20 .. 50 Hz}
    takes: {water: 1}
    makes: {ice: 1}
    power: {polynomial: (90 + 78 rate - 0.6 rate fan + 0.08 fan^2) (0.7 + 0.3 V^2), unit: kW}
    power_factor: 0.82
    min_run: 1 h
