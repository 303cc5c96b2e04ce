# yaml-language-server: $schema=../site.schema.json
#
# The melt shop of Zhang, Hug, Kolter and Harjunkoski, "Industrial Demand Response by Steel Plants with
# Spinning Reserve Provision" (North American Power Symposium). The reserve's price is assumed.
version: 1
name: melt-shop
description: 24 heats in six casting groups, with spinning reserve from the furnaces
timezone: Etc/GMT+5

control:
  mode: shadow
  every: 15 min
  step: 15 min
  horizon: 24 h
  improve_for: 1.2 s # heats repay a longer search than the default 1 s

tariff:
  currency: USD
  energy: # made-up prices, one for each hour
    unit: USD/MWh
    daily: [22, 21, 20, 20, 21, 25, 36, 48, 45, 39, 35, 32, 30, 29, 29, 31, 38, 55, 62, 53, 42, 34, 27, 24]

reserve: {share_of_energy_price: 8 %, block: 1 h, commit: 1 h}

routes:
  heats:
    stages:
      EAF: {units: [EAF1, EAF2], power: 85 MW, turn_down: 34 MW, transfer: 10 min, longest_wait: 240 min}
      AOD: {units: [AOD1, AOD2], power: 2 MW, transfer: 4 min, longest_wait: 240 min}
      LF: {units: [LF1, LF2], power: 2 MW, transfer: 10 min, longest_wait: 120 min}
      CC:
        units: {CC1: {setup: 70 min}, CC2: {setup: 50 min}}
        power: 7 MW
        unbroken: true # a group is cast on one caster without a break
    orders: # each is due one horizon after ehms first sees it, unless it has a 'due'
      1: {group: G1, durations: {EAF: 80 min, AOD: 75 min, LF: 35 min, CC: 50 min}}
      2: {group: G1, durations: {EAF: 80 min, AOD: 75 min, LF: 35 min, CC: 50 min}}
      3: {group: G1, durations: {EAF: 80 min, AOD: 75 min, LF: 35 min, CC: 50 min}}
      4: {group: G1, durations: {EAF: 80 min, AOD: 75 min, LF: 35 min, CC: 50 min}}
      5: {group: G2, durations: {EAF: 85 min, AOD: 80 min, LF: 40 min, CC: 60 min}}
      6: {group: G2, durations: {EAF: 85 min, AOD: 80 min, LF: 40 min, CC: 60 min}}
      7: {group: G2, durations: {EAF: 85 min, AOD: 80 min, LF: 20 min, CC: 55 min}}
      8: {group: G2, durations: {EAF: 85 min, AOD: 80 min, LF: 20 min, CC: 55 min}}
      9: {group: G3, durations: {EAF: 90 min, AOD: 95 min, LF: 45 min, CC: 60 min}}
      10: {group: G3, durations: {EAF: 90 min, AOD: 95 min, LF: 45 min, CC: 60 min}}
      11: {group: G3, durations: {EAF: 90 min, AOD: 95 min, LF: 45 min, CC: 60 min}}
      12: {group: G3, durations: {EAF: 90 min, AOD: 95 min, LF: 45 min, CC: 60 min}}
      13: {group: G4, durations: {EAF: 85 min, AOD: 85 min, LF: 25 min, CC: 70 min}}
      14: {group: G4, durations: {EAF: 85 min, AOD: 85 min, LF: 25 min, CC: 70 min}}
      15: {group: G4, durations: {EAF: 85 min, AOD: 85 min, LF: 25 min, CC: 75 min}}
      16: {group: G4, durations: {EAF: 85 min, AOD: 85 min, LF: 25 min, CC: 75 min}}
      17: {group: G4, durations: {EAF: 80 min, AOD: 85 min, LF: 25 min, CC: 75 min}}
      18: {group: G5, durations: {EAF: 80 min, AOD: 95 min, LF: 45 min, CC: 60 min}}
      19: {group: G5, durations: {EAF: 80 min, AOD: 95 min, LF: 45 min, CC: 70 min}}
      20: {group: G5, durations: {EAF: 80 min, AOD: 95 min, LF: 30 min, CC: 70 min}}
      21: {group: G6, durations: {EAF: 80 min, AOD: 80 min, LF: 30 min, CC: 50 min}}
      22: {group: G6, durations: {EAF: 80 min, AOD: 80 min, LF: 30 min, CC: 50 min}}
      23: {group: G6, durations: {EAF: 80 min, AOD: 80 min, LF: 30 min, CC1: 50 min, CC2: 60 min}}
      24: {group: G6, durations: {EAF: 80 min, AOD: 80 min, LF: 30 min, CC1: 50 min, CC2: 60 min}}
