name: battery
timezone: UTC
control: {step: 15 min, horizon: 48 h}
tariff: {currency: EUR, energy: 100 EUR/MWh} # made up; the benchmark replaces it
background: {house: 5 kW}
batteries:
  battery:
    capacity: 10 kWh
    power: 4 kW
    charge_efficiency: 95 %
    discharge_efficiency: 95 %
    initial: 50 %
    final: 50 %
