# yaml-language-server: $schema=../site.schema.json
#
# Case 1 of Bahmani et al., "Optimal industrial flexibility scheduling based on generic data format".
# Power is a departure from normal operation, so the cost is minus the profit.
version: 1
name: flex-loads-1
description: Four loads that can be shed
timezone: Europe/Berlin

control: {every: 1 h, step: 1 h, horizon: 24 h, gap: 0 %}

tariff:
  currency: EUR
  energy: # made-up prices, one for each hour
    unit: EUR/MWh
    daily: [31, 28, 26, 25, 26, 29, 38, 47, 45, 37, 30, 26, 22, 19, 18, 23, 31, 42, 51, 56, 50, 43, 38, 33]
  export: {price: energy} # what is shed is sold at the price at which more is bought

flexible_loads:
  L1: {power: -1 .. 0 MW, min_run: 1 h, max_run: 3 h, uses: 3 per day}
  L2: {power: -2 MW, min_run: 1 h, max_run: 2 h, uses: 2 per day, min_rest: 3 h}
  L3: {power: -4 .. -3 MW, min_run: 1 h, max_run: 1 h, uses: 1 per day, window: "18:00 .. 24:00"}
  L4: {power: -1.5 .. -0.5 MW, min_run: 2 h, max_run: 2 h, uses: 1 per day, start_cost: 130 EUR}
