# yaml-language-server: $schema=../site.schema.json
#
# A made-up cement works, with made-up prices. The kiln never stops. Two mills share three cements, and must be
# purged before they grind a purer one.
version: 1
name: cement-works
description: A kiln that never stops, and two mills with changeovers between three cements
timezone: Europe/Berlin

# The margin under the connection limit covers a mill that draws more than stated, until that has been learnt.
control: {mode: shadow, every: 30 min, step: 30 min, horizon: 24 h, gap: 0.5 %, margin: 4 %}
guard: {shed: [crusher]}

tariff:
  currency: EUR
  energy: {daily: {"00:00": 80, "06:00": 130, "11:00": 90, "16:00": 160, "21:00": 95}, unit: EUR/MWh}
  demand: {price: 8 EUR/kW, per: month, peak_so_far: 15000 kW}
  connection_limit: 19 MW

shifts:
  quarry: "mon-fri 06:00 .. 20:00"

stores:
  rock: {unit: t, unlimited: true}
  gypsum: {unit: t, unlimited: true}
  slag: {unit: t, unlimited: true}
  blend_bed: {capacity: 30000 t, min: 4000 t, initial: 14000 t}
  raw_meal: {capacity: 6000 t, min: 2000 t, initial: 4000 t}
  coal_dust: {capacity: 120 t, min: 30 t, initial: 80 t}
  clinker: {capacity: 40000 t, min: 5000 t, initial: 20000 t}
  cem1:
    capacity: 4000 t
    min: 600 t
    initial: 2200 t
    demand: {periods: [{when: "mon-fri 05:00 .. 17:00", value: 110 t/h}], otherwise: 0 t/h}
  cem2:
    capacity: 6000 t
    min: 900 t
    initial: 3400 t
    demand: {periods: [{when: "mon-fri 05:00 .. 17:00", value: 190 t/h}], otherwise: 0 t/h}
  cem3:
    capacity: 3000 t
    min: 400 t
    initial: 1500 t
    demand: {periods: [{when: "mon-fri 05:00 .. 17:00", value: 70 t/h}], otherwise: 0 t/h}

processes:
  crusher:
    rate: 500 .. 700 t/h
    takes: {rock: 1}
    makes: {blend_bed: 1}
    power: 200 kW + 1.2 kWh/t
    window: quarry
    min_run: 2 h
  raw_mill:
    rate: 210 .. 240 t/h
    takes: {blend_bed: 1}
    makes: {raw_meal: 1}
    power: 1200 kW + 12 kWh/t
    min_run: 4 h
    min_rest: 1 h
    start_cost: 150 EUR
    startup: {time: 30 min, power: 900 kW} # the fan and the heater run before the feed does
    max_starts_per_day: 3
  coal_mill:
    rate: 18 t/h
    makes: {coal_dust: 1}
    power: 600 kW
    min_run: 2 h
    min_rest: 1 h
    start_cost: 40 EUR
    shutdown: {time: 30 min, power: 250 kW} # it is swept empty, since coal dust may catch fire
  kiln:
    rate: 110 t/h
    takes: {raw_meal: 1.55, coal_dust: 0.11}
    makes: {clinker: 1}
    power: 3100 kW
    schedule: mon-sun
    initial: {running: true}
  mill1:
    min_run: 3 h
    min_rest: 1 h
    min_stay: 2 h
    start_cost: 120 EUR
    standby_power: 60 kW
    power: 4200 kW
    initial: {state: cem2}
    states:
      cem1: {rate: 95 t/h, takes: {clinker: 0.95, gypsum: 0.05}, makes: {cem1: 1}}
      cem2: {rate: 120 t/h, takes: {clinker: 0.75, gypsum: 0.05, slag: 0.2}, makes: {cem2: 1}}
    changeovers:
      - {from: cem2, to: cem1, time: 30 min, power: 2000 kW}
  mill2:
    min_run: 3 h
    min_rest: 1 h
    min_stay: 2 h
    start_cost: 100 EUR
    standby_power: 50 kW
    power: 3200 kW
    initial: {state: cem3}
    states:
      cem1: {rate: 70 t/h, takes: {clinker: 0.95, gypsum: 0.05}, makes: {cem1: 1}}
      cem2: {rate: 90 t/h, takes: {clinker: 0.75, gypsum: 0.05, slag: 0.2}, makes: {cem2: 1}}
      cem3: {rate: 60 t/h, takes: {clinker: 0.4, gypsum: 0.05, slag: 0.55}, makes: {cem3: 1}, power: 3300 kW}
    changeovers:
      - {from: cem3, to: cem1, time: 1 h, power: 1500 kW}
      - {from: cem3, to: cem2, time: 30 min, power: 1500 kW}
      - {from: cem2, to: cem1, time: 30 min, power: 1500 kW}

background:
  packing: {power: {periods: [{when: "mon-fri 05:00 .. 17:00", value: 600 kW}], otherwise: 50 kW}}
  services: 900 kW
