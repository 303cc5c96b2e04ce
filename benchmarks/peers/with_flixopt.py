import time

import flixopt as fx
import mill
import numpy as np
import pandas as pd

prices, began = np.array(mill.quarter_hourly_prices(24)), time.perf_counter()
system = fx.FlowSystem(pd.date_range("2026-01-01", periods=len(prices), freq="15min"))
peak = fx.InvestParameters(maximum_size=1000, mandatory=True, effects_of_investment_per_size=mill.PEAK_PRICE)
system.add_elements(
    fx.Effect("cost", "money", is_standard=True, is_objective=True),
    *map(fx.Bus, mill.CARRIERS),
    fx.Source("grid", outputs=[fx.Flow("bought", "power", size=peak, effects_per_flow_hour=prices)]),
    fx.Sink("orders", inputs=[fx.Flow("sold", "flour", flow_hours_min=mill.FLOUR)]),
)
for name, (low, high, kwh, takes, makes) in mill.PROCESSES.items():
    needs, status = {"power": kwh, **takes}, fx.StatusParameters(min_uptime=1)
    output = fx.Flow(
        makes, makes, size=high, relative_minimum=low / high, status_parameters=status, previous_flow_rate=0
    )
    factors = [{bus: 1, makes: share} for bus, share in needs.items()]
    system.add_elements(
        fx.LinearConverter(name, [fx.Flow(bus, bus) for bus in needs], [output], conversion_factors=factors)
    )
for name, capacity in mill.STORES.items():
    system.add_elements(
        fx.Storage(
            f"{name}_store", fx.Flow("in", name), fx.Flow("out", name), capacity,
            initial_charge_state=capacity / 2, minimal_final_charge_state=capacity / 2,
            prevent_simultaneous_charge_and_discharge=False,
        )
    )  # fmt: skip
system.optimize(fx.solvers.HighsSolver(mill.GAP, mill.SECONDS, log_to_console=False))
mill.report(float(system.solution["cost"]), began)
