# yaml-language-server: $schema=../site.schema.json
#
# A made-up air separation unit, with made-up prices. Its column changes load slowly, and takes hours to cool
# down again once it has warmed up. The liquefier is quicker, so it is the one that follows the price.
version: 1
name: air-separation
description: A column with a ramp and a cold standby, and a liquefier whose start depends on its rest
timezone: Europe/Berlin

control: {mode: shadow, every: 30 min, step: 30 min, horizon: 24 h, gap: 0.5 %}

tariff:
  currency: EUR
  energy:
    unit: EUR/MWh
    daily: [78, 72, 69, 68, 70, 81, 128, 162, 151, 98, 64, 41, 32, 29, 44, 68, 117, 189, 231, 204, 143, 112, 96, 83]
  connection_limit: 32 MW

stores:
  oxygen: {capacity: 1500 t, min: 300 t, initial: 800 t, demand: 30 t/h}
  nitrogen: {capacity: 1200 t, min: 200 t, initial: 600 t, demand: 8 t/h}

processes:
  column:
    rate: 28 .. 48 t/h
    makes: {oxygen: 1}
    power: 2500 kW + 300 kWh/t
    ramp: 10 t/h per h
    min_run: 6 h
    initial: {running: true, for: 9 h, rate: 40 t/h}
    final: {running: true} # so that a plan which stops it must also pay for the next start
    standby:
      cold: # the cold box is kept full of liquid
        power: 600 kW
        takes: {nitrogen: 0.5 t/h}
        startup: {time: 1 h, power: 8000 kW, cost: 500 EUR}
    startup: {time: 8 h, power: 9000 kW, cost: 6000 EUR}
    shutdown: {time: 30 min, power: 2000 kW}
  liquefier:
    rate: 9 .. 16 t/h
    makes: {nitrogen: 1}
    power: 1000 kW + 400 kWh/t
    ramp: {up: 8 t/h per h}
    min_run: 3 h
    stop_cost: 100 EUR
    max_starts_per_day: 2
    startup:
      - {time: 30 min, power: 3000 kW}
      - {after: 8 h, time: 90 min, power: 3000 kW}
    initial: {running: false, for: 3 h}

background:
  services: 700 kW
