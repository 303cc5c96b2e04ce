# yaml-language-server: $schema=../site.schema.json
#
# The steel mill of Gholian, Mohsenian-Rad and Hua, "Optimal Industrial Load Control in Smart Grid" (IEEE
# Transactions on Smart Grid). Assumed: the routing, the durations of all units but the hot strip mill
# and the pickle line, and that only the cold mill can pause. A negative cost is a profit.
version: 1
name: steel-mill
description: Nine batch units with free sizes and recycled scrap, run for profit
timezone: America/New_York

control: {mode: shadow, every: 60 min, step: 60 min, horizon: 48 h}

tariff:
  currency: USD
  energy: # made-up prices, one for each hour
    unit: USD/MWh
    daily: [29, 27, 26, 26, 28, 35, 52, 61, 54, 47, 44, 42, 39, 38, 37, 38, 42, 51, 63, 66, 55, 44, 36, 31]
  connection_limit: 500 MW

background:
  offices:
    power:
      unit: GJ/h
      daily: {"00:00": 0.06, "01:00": 0.05, "06:00": 0.09, "07:00": 0.1, "09:00": 0.09, "12:00": 0.08,
              "18:00": 0.07, "20:00": 0.06}

stores:
  home_scrap: {capacity: 20000 t, initial: 10000 t, final: 0 t}
  scrap: {capacity: 20000 t, initial: 20000 t, price: 127.84 USD/t}
  dri: {capacity: 20000 t, initial: 20000 t, price: 163.54 USD/t}
  lime: {capacity: 20000 t, initial: 20000 t, price: 3.96 USD/t}
  alloys: {capacity: 20000 t, initial: 20000 t, price: 5.85 USD/t}
  refractory: {capacity: 20000 t, initial: 20000 t, price: 9.1 USD/t}
  electrode: {capacity: 20000 t, initial: 20000 t, price: 11.6 USD/t}
  carbon: {capacity: 20000 t, initial: 20000 t, price: 10 USD/t}
  liquid: {unit: t, storable: false}
  treated: {unit: t, storable: false}
  slab: {capacity: 20000 t}
  hot_band: {capacity: 20000 t}
  pickled: {capacity: 20000 t}
  cold_rolled: {capacity: 20000 t}
  annealed: {capacity: 20000 t}
  hot_final: {capacity: 20000 t, final: 20 t, price: 710 USD/t}
  cold_final: {capacity: 20000 t, final: 40 t, price: 750 USD/t}

batches: # takes and makes are shares of the batch; what is missing from the outputs is lost
  arc_furnace:
    size: 10 .. 100 t
    duration: 1 h
    takes: {home_scrap: 0.125, scrap: 0.376, dri: 0.442, lime: 0.036,
            alloys: 0.005, refractory: 0.014, electrode: 0.002}
    makes: {home_scrap: 0.02, liquid: 0.79}
    power: 0.001 GJ/h + 3.911 GJ/t/h
  ladle_furnace:
    size: 8 .. 80 t
    duration: 1 h
    takes: {liquid: 0.9996, carbon: 0.0004}
    makes: {home_scrap: 0.021, treated: 0.965}
    power: 0.001 GJ/h + 0.135 GJ/t/h
  slab_caster:
    size: 30 .. 300 t
    duration: 1 h
    takes: {treated: 1}
    makes: {home_scrap: 0.049, slab: 0.941}
    power: 0.001 GJ/h + 0.198 GJ/t/h
  hot_strip_mill:
    size: 100 .. 1000 t
    duration: 4 h
    takes: {slab: 1}
    makes: {home_scrap: 0.025, hot_band: 0.965}
    power: 0.001 GJ/h + 1.023 GJ/t/h
  skin_pass_mill:
    size: 4 .. 40 t
    duration: 1 h
    takes: {hot_band: 1}
    makes: {home_scrap: 0.01, hot_final: 0.99}
    power: 0.001 GJ/h + 0.047 GJ/t/h
  pickle_line:
    size: 40 .. 400 t
    duration: 4 h
    takes: {hot_band: 1}
    makes: {home_scrap: 0.03, pickled: 0.95}
    power: 0.001 GJ/h + 0.228 GJ/t/h
  cold_mill:
    size: 40 .. 400 t
    duration: 2 h
    takes: {pickled: 1}
    makes: {cold_rolled: 1}
    power: 0.001 GJ/h + 0.34 GJ/t/h
    pausable: true
  annealing_line:
    size: 60 .. 600 t
    duration: 3 h
    takes: {cold_rolled: 1}
    makes: {annealed: 1}
    power: 0.001 GJ/h + 0.14 GJ/t/h
  finishing_mill:
    size: 40 .. 400 t
    duration: 1 h
    takes: {annealed: 1}
    makes: {home_scrap: 0.05, cold_final: 0.95}
    power: 0.001 GJ/h + 0.181 GJ/t/h
