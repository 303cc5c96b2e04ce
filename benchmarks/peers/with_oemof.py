import time

import mill
import pandas as pd
from oemof import solph

prices, began = mill.quarter_hourly_prices(24), time.perf_counter()
system = solph.EnergySystem(timeindex=pd.date_range("2026-01-01", periods=len(prices) + 1, freq="15min"))
buses = {name: solph.Bus(name) for name in mill.CARRIERS}
bought = solph.Flow(nominal_capacity=solph.Investment(ep_costs=mill.PEAK_PRICE), variable_costs=prices)
sold = solph.Flow(nominal_capacity=mill.FLOUR, full_load_time_min=1)
system.add(
    *buses.values(),
    solph.components.Source("grid", outputs={buses["power"]: bought}),
    solph.components.Sink("orders", inputs={buses["flour"]: sold}),
)
for name, (low, high, kwh, takes, makes) in mill.PROCESSES.items():
    needs = {buses[bus]: share for bus, share in {"power": kwh, **takes}.items()}
    output = solph.Flow(
        nominal_capacity=high, minimum=low / high, nonconvex=solph.NonConvex(minimum_uptime=4)
    )
    inputs = {bus: solph.Flow() for bus in needs}
    system.add(solph.components.Converter(name, inputs, {buses[makes]: output}, conversion_factors=needs))
for name, capacity in mill.STORES.items():
    ends = {buses[name]: solph.Flow()}, {buses[name]: solph.Flow()}
    system.add(
        solph.components.GenericStorage(
            f"{name}_store", *ends, nominal_capacity=capacity, initial_storage_level=0.5
        )
    )
model = solph.Model(system)
model.solve("highs", cmdline_options={"mip_rel_gap": mill.GAP, "time_limit": mill.SECONDS})
mill.report(model.objective(), began)
