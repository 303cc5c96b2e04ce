"""Generates a plant of any number of flour mills, no two alike, behind one meter and with one battery."""

import json
import random
from pathlib import Path

# Per process: its highest rate, its unit, kWh per unit, and what it takes and makes.
LINE = {
    "pump": (60, "kl", 0.133, {}, "water"),
    "washer": (2.33, "t", 11.043, {"water": "10 kl/t"}, "washed"),
    "dryer": (1.33, "t", 11.090, {"washed": 1}, "dried"),
    "bran_remover": (1.66, "t", 36.650, {"dried": 1.25}, "skinless"),
    "grinder": (2.0, "t", 48.148, {"skinless": 1}, "flour"),
}
STORES = {"water": (180, "kl"), "dried": (20, "t"), "skinless": (6, "t")}


def write_plant(mills: int, folder: Path, seed: int = 0) -> Path:
    draw, stores, processes, dependencies = random.Random(seed).uniform, {}, {}, []
    for n in range(mills):
        size = draw(0.7, 1.3)
        for name, (capacity, unit) in STORES.items():
            holds = capacity * size * draw(0.8, 1.2)
            stores[f"{name}_{n}"] = {"capacity": f"{holds:.3f} {unit}", "initial": f"{holds / 2:.3f} {unit}"}
        stores[f"washed_{n}"] = {"unit": "t", "storable": False}
        stores[f"flour_{n}"] = {"produce": f"{25 * size * draw(0.8, 1):.2f} t per day"}
        for name, (rate, unit, kwh, takes, makes) in LINE.items():
            processes[f"{name}_{n}"] = {
                "rate": f"{rate * size / 2:.4f} .. {rate * size:.4f} {unit}/h",
                "takes": {f"{store}_{n}": share for store, share in takes.items()},
                "makes": {f"{makes}_{n}": 1},
                "power": f"{kwh * draw(0.85, 1.15):.4f} kWh/{unit}",
                "min_run": "1 h",
            }
        dependencies.append({"parallel": [f"washer_{n}", f"dryer_{n}"]})
    battery = {"capacity": f"{100 * mills} kWh", "power": f"{40 * mills} kW", "initial": "50 %"}
    site = {
        "name": f"mills-{mills}",
        "timezone": "Etc/GMT+5",
        "control": {"step": "15 min", "horizon": "48 h", "gap": "1 %"},
        "tariff": {"currency": "USD", "energy": "40 USD/MWh", "demand": {"price": "7 USD/kW"}},
        "stores": stores,
        "processes": processes,
        "dependencies": dependencies,
        "batteries": {"battery": {**battery, "charge_efficiency": "95 %", "discharge_efficiency": "95 %"}},
    }
    path = folder / f"mills-{mills}.yaml"
    path.write_text(json.dumps(site, indent=1), encoding="utf-8")
    return path
