"""Plans the battery of battery.yaml with EMHASS."""

import asyncio
import logging
import tempfile
import time
from pathlib import Path

import emhass
import mill
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

root, log = Path(emhass.__file__).parent, logging.getLogger("peer")
paths = {
    "root_path": root,
    "data_path": Path(tempfile.gettempdir()),
    "associations_path": root / "data/associations.csv",
}
config = asyncio.run(utils.build_config(paths, log, root / "data/config_defaults.json")) | {
    "optimization_time_step": 15,
    "delta_forecast_daily": 2,
    "lp_solver_mip_rel_gap": mill.GAP,
    "number_of_deferrable_loads": 0,
    "set_use_battery": True,
    "set_nodischarge_to_grid": False,
    "maximum_power_from_grid": 9000,
    "maximum_power_to_grid": 0,
    "battery_nominal_energy_capacity": 10_000,
    "battery_charge_power_max": 4000,
    "battery_discharge_power_max": 4000 / 0.95,  # EMHASS applies this limit before the losses
    "battery_minimum_state_of_charge": 0,
    "battery_maximum_state_of_charge": 1,
}
settings = utils.get_yaml_parse(
    asyncio.run(utils.build_params(paths, {"time_zone": "UTC"}, config, log)), log
)
prices = np.array(mill.quarter_hourly_prices(48))
times, zeros = pd.date_range("2026-01-01", periods=len(prices), freq="15min", tz="UTC"), 0 * prices
began = time.perf_counter()
model = Optimization(*settings, "buy", "sell", "profit", paths, log, num_timesteps=len(prices))
data = pd.DataFrame({"buy": prices, "sell": zeros}, times)
plan = model.perform_optimization(data, zeros, zeros + 5000, prices, zeros, soc_init=0.5, soc_final=0.5)
mill.report(float(plan["P_grid"].to_numpy() @ prices / 4000), began)
