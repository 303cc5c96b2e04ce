# yaml-language-server: $schema=../site.schema.json
#
# The flour mill of Paudyal, Cañizares and Bhattacharya, "Optimal Operation of Industrial Energy Hubs
# in Smart Grids" (IEEE Transactions on Smart Grid). What the paper does not print is marked "assumed".
version: 1
name: flour-mill
description: Five continuous processes, three stores and a demand charge
timezone: Etc/GMT+5 # Ontario's market keeps standard time all year

control:
  mode: shadow # plans and records, but sends nothing; 'control' sends setpoints
  every: 15 min
  step: 15 min
  horizon: 24 h

drivers:
  mqtt: {host: localhost, port: 1883}

guard: {shed: [grinder, bran_remover]} # turned down, then stopped, if a limit or the peak is in danger

tariff:
  currency: CAD
  energy: # made-up prices, one for each hour; for real ones write {file: prices.csv, unit: CAD/MWh}
    unit: CAD/MWh
    daily: [19, 16, 14, 13, 14, 18, 27, 41, 48, 43, 36, 33, 31, 30, 31, 35, 44, 58, 66, 54, 40, 31, 25, 21]
  demand: {price: 7 CAD/kW, per: month, averaged_over: 15 min}

stores: # a store that is filled and drawn from aims to end each plan at its initial level (assumed)
  well: {unit: kl, unlimited: true}
  wheat: {unit: t, unlimited: true}
  water: {capacity: 180 kl, initial: 90 kl}
  washed_wheat: {unit: t, storable: false}
  dried_wheat: {capacity: 20 t, initial: 10 t} # capacity assumed
  skinless_wheat: {capacity: 6 t, initial: 3 t}
  bran: {unit: t, unlimited: true}
  flour: {produce: 25 t per day}

processes: # a rate is that of the main output; takes and makes are per unit of it
  pump:
    rate: 30 .. 60 kl/h
    takes: {well: 1}
    makes: {water: 1}
    power: 0.133 kWh/kl
    min_run: 1 h
  washer:
    rate: 1.17 .. 2.33 t/h
    takes: {wheat: 1, water: 10 kl/t} # water assumed
    makes: {washed_wheat: 1}
    power: 11.043 kWh/t
    min_run: 1 h
  dryer:
    rate: 0.665 .. 1.33 t/h
    takes: {washed_wheat: 1}
    makes: {dried_wheat: 1}
    power: 11.090 kWh/t
    min_run: 1 h
  bran_remover:
    rate: 0.83 .. 1.66 t/h
    takes: {dried_wheat: 1.25}
    makes: {skinless_wheat: 1, bran: 0.25}
    power: 36.650 kWh/t
    min_run: 1 h
  grinder:
    rate: 1 .. 2 t/h
    takes: {skinless_wheat: 1}
    makes: {flour: 1}
    power: 48.148 kWh/t
    min_run: 1 h

dependencies:
  - parallel: [washer, dryer]
