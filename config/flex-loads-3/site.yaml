# yaml-language-server: $schema=../site.schema.json
#
# Case 3 of Bahmani et al., "Optimal industrial flexibility scheduling based on generic data format".
# Power is a departure from normal operation, so the cost is minus the profit.
version: 1
name: flex-loads-3
description: Eight loads with five dependencies and two storages
timezone: Europe/Berlin

control: {every: 1 h, step: 1 h, horizon: 48 h, gap: 0 %}

tariff:
  currency: EUR
  energy: # made-up prices, one for each hour
    unit: EUR/MWh
    daily: [31, 28, 26, 25, 26, 29, 38, 47, 45, 37, 30, 26, 22, 19, 18, 23, 31, 42, 51, 56, 50, 43, 38, 33]
  export: {price: energy} # what is shed is sold at the price at which more is bought

flexible_loads:
  L1: {power: 1 .. 2 MW, min_run: 1 h, max_run: 3 h, uses: 5 per 48 h, feeds: {S1: 50 %, S2: 50 %}}
  L2: {power: 2 MW, min_run: 1 h, max_run: 2 h, uses: 4 per 48 h, feeds: {S1: 50 %, S2: 50 %}}
  L3: {power: -2 .. -1 MW, min_run: 1 h, max_run: 3 h, uses: 2 per 48 h}
  L4: {power: -1.5 .. -0.5 MW, min_run: 2 h, max_run: 3 h, uses: 3 per 48 h}
  L5: {power: -2.7 .. -2.2 MW, min_run: 1 h, max_run: 2 h, uses: 1 per 48 h}
  L6: {power: -3.2 .. -1.8 MW, min_run: 1 h, max_run: 1 h, uses: 2 per 48 h}
  L7: {power: 1.2 .. 2.2 MW, min_run: 1 h, max_run: 1 h, uses: 2 per 48 h}
  L8: {power: -1.7 .. -1.3 MW, min_run: 1 h, max_run: 2 h, uses: 3 per 48 h}

stores: # assumed: they start empty, and L1 and L2 each feed both in equal halves
  S1:
    capacity: 10 MWh
    demand: {unit: MW, days: [{"19:00": 1, "21:00": 0}, {"12:00": 1.2, "14:00": 0}]}
  S2:
    capacity: 10 MWh
    demand: {unit: MW, days: [{"15:00": 1.5, "17:00": 0}, {"19:00": 1.1, "21:00": 0}]}

dependencies:
  - {when: L1 starts, then: L3 starts, after: 2 h}
  - {when: L3 ends, then: L4 starts, after: 3 h}
  - {when: L5 starts, then: L6 starts, after: 3 h}
  - {when: L6 starts, then: L7 starts, after: 3 h}
  - {when: L8 ends, then: L6 starts, after: 3 h}
