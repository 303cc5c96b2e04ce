"""Gives a generated plant orders, targets on the sum of stores, and a wet well. All figures are made up."""

from datetime import datetime, timedelta
from typing import Any

from benchmarks.generated.plants import Plant


def add(plant: Plant) -> None:
    stores = plant.sections.get("stores", {})
    products = [name for name, store in stores.items() if "produce" in store]
    if len(products) > 1 and plant.chance(0.4):
        _pool(plant, products)
    for name in products:
        if "produce" in stores[name] and plant.chance(0.7):
            _orders(plant, stores[name])
    supplies = [name for name, store in stores.items() if "demand" in store and "initial" in store]
    if len(supplies) > 1 and plant.chance(0.6):
        _reserve(plant, supplies)
    if plant.chance(0.8 if plant.kind == "water works" else 0.25):
        _wet_well(plant)


def _number(amount: str) -> float:
    return float(amount.split()[0])


def _moment(plant: Plant, hours: float) -> str:
    moment = datetime.fromisoformat(plant.start) + timedelta(minutes=10 * round(6 * hours))
    # The clocks change between 02:00 and 03:00, when a time without an offset may not exist.
    return (moment + timedelta(hours=moment.hour == 2)).isoformat(timespec="minutes")


def _pool(plant: Plant, products: list[str]) -> None:
    """Any mix of the products will do."""
    stores = plant.sections["stores"]
    daily = sum(_number(stores[name].pop("produce")) for name in products)
    for name in products:
        stores[name]["unit"] = "t"
    total = plant.sections["totals"]["all_products"] = {
        "stores": products,
        "produce": f"{daily:.4g} t per day",
    }
    if plant.chance(0.5):
        _orders(plant, total)


def _orders(plant: Plant, store: dict[str, Any]) -> None:
    """They replace the daily amount. Each is due about when the plant would finish it at its usual load."""
    hourly, count = _number(store.pop("produce")) / 24, plant.dice.randint(2, 12)
    span, before = plant.hours * plant.between(1, 2), 0.0
    store["orders"] = {}
    for number, hours in enumerate(sorted(plant.between(0.1, 1) * span for _ in range(count)), 1):
        store["orders"][f"order_{number}"] = {
            "amount": f"{hourly * max(hours - before, 0.1):.4g} t",
            "due": _moment(plant, hours + plant.between(2, 6)),
            "priority": plant.dice.choice([1, 2, 3, 3, 3, 5]),
        }
        before = hours


def _reserve(plant: Plant, names: list[str]) -> None:
    """The stores back each other up, and must be well filled together by the morning."""
    stores = [plant.sections["stores"][name] for name in names]
    capacity, unit = sum(_number(store["capacity"]) for store in stores), stores[0]["capacity"].split()[1]
    plant.sections["totals"]["reserve_stock"] = {
        "stores": names,
        "min": f"{capacity * plant.between(0.12, 0.25):.4g} {unit}",
        "level": f"{capacity * plant.between(0.4, 0.6):.4g} {unit} per day by 06:00",
    }


def _wet_well(plant: Plant) -> None:
    """Its pumps keep up with a dry day. A storm may be too much for them."""
    flows = [plant.between(100, 500) for _ in range(plant.dice.randint(1, 3))]
    mean, capacity = sum(flows) * plant.between(0.3, 0.6), sum(flows) * plant.between(2, 5)
    shares = [0.5, 0.4, 1.0, 1.4, 1.3, 1.1, 1.3, 1.0]
    if plant.chance(0.4):
        shares[plant.dice.randrange(2, 7)] *= plant.between(2, 5)
    levels = {"capacity": 1, "min": 0.1, "max": 0.9, "initial": plant.between(0.3, 0.6)}
    plant.sections["stores"]["wet_well"] = {
        **{key: f"{share * capacity:.4g} m3" for key, share in levels.items()},
        "inflow": {"daily": [round(mean * share, 1) for share in shares], "unit": "m3/h"},
    }
    for number, flow in enumerate(flows):
        rate = f"{flow / 2:.4g} .. {flow:.4g} m3/h" if plant.chance(0.5) else f"{flow:.4g} m3/h"
        plant.sections["processes"][f"lift_pump_{number}"] = {
            "rate": rate,
            "takes": {"wet_well": 1},
            "power": f"{plant.between(0.03, 0.08)} kWh/m3",
            "min_run": f"{plant.dice.choice([30, 60])} min",
        }
