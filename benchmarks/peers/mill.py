"""The flour mill's figures. Each peer takes a file of hourly prices and prints one JSON line."""

import csv
import json
import sys
import time

from memory import peak_megabytes

# Per process: its lowest and highest rate, kWh per unit, what it takes per unit, and what it makes.
PROCESSES = {
    "pump": (30.0, 60.0, 0.133, {}, "water"),
    "washer": (1.17, 2.33, 11.043, {"water": 10}, "washed"),
    "dryer": (0.665, 1.33, 11.090, {"washed": 1}, "dried"),
    "bran_remover": (0.83, 1.66, 36.650, {"dried": 1.25}, "skinless"),
    "grinder": (1.0, 2.0, 48.148, {"skinless": 1}, "flour"),
}
STORES = {"water": 180, "dried": 20, "skinless": 6}
CARRIERS = ["power", "washed", "flour", *STORES]
FLOUR, PEAK_PRICE, GAP, SECONDS = 25, 7 / 30, 1e-3, 120


def quarter_hourly_prices(hours: int) -> list[float]:
    """Per kWh."""
    with open(sys.argv[1]) as file:  # noqa: PTH123
        return [float(row["price"]) / 1000 for row in list(csv.DictReader(file))[:hours] for _ in range(4)]


def report(cost: float, began: float) -> None:
    print(json.dumps({"cost": cost, "seconds": time.perf_counter() - began, "megabytes": peak_megabytes()}))
