# yaml-language-server: $schema=../site.schema.json
#
# Case 2 of Bahmani et al., "Optimal industrial flexibility scheduling based on generic data format".
# Power is a departure from normal operation, so the cost is minus the profit.
version: 1
name: flex-loads-2
description: Four loads with two dependencies
timezone: Europe/Berlin

control: {every: 1 h, step: 1 h, horizon: 24 h, gap: 0 %}

tariff:
  currency: EUR
  energy: # made-up prices, one for each hour
    unit: EUR/MWh
    daily: [31, 28, 26, 25, 26, 29, 38, 47, 45, 37, 30, 26, 22, 19, 18, 23, 31, 42, 51, 56, 50, 43, 38, 33]
  export: {price: energy} # what is shed is sold at the price at which more is bought

flexible_loads:
  L1: {power: 0.5 .. 1 MW, min_run: 1 h, max_run: 3 h, uses: 3 per day}
  L2: {power: -2 MW, min_run: 1 h, max_run: 2 h, uses: 2 per day}
  L3: {power: -4 .. -3 MW, min_run: 1 h, max_run: 1 h, uses: 1 per day}
  L4: {power: -1.5 .. -0.5 MW, min_run: 2 h, max_run: 2 h, uses: 2 per day}

dependencies:
  - {when: L2 starts, then: L1 starts, after: 1 .. 3 h}
  - {when: L3 ends, then: L4 starts, after: 2 h}
