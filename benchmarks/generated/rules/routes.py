"""Gives a generated plant's routes shifts, materials, products and changeovers. All figures are made up."""

from typing import Any

from benchmarks.generated.plants import Plant

# The orders are sized for 20 h of work, so these windows leave the plant about as busy as it was meant to be.
_WINDOWS = (["02:00 .. 24:00"], ["00:00 .. 12:00", "13:00 .. 23:00"], ["01:00 .. 23:00"])


def add(plant: Plant) -> None:
    for name, route in plant.sections.get("routes", {}).items():
        stages = list(route["stages"].values())
        if plant.chance(0.6):
            _windows(plant, plant.dice.choice([route, *stages]), stages)
        for stage in stages:
            for unit in stage["units"].values() if plant.chance(0.5) else ():
                unit["standby_power"] = f"{_kw(unit) * plant.between(0.03, 0.15):.3g} kW"
        if plant.chance(0.6):
            _products(plant, route)
        if plant.chance(0.5):
            _materials(plant, name, route)
        if plant.chance(0.3):
            people = max(sum(len(stage["units"]) for stage in stages) - 1, len(stages))
            plant.sections["crews"][f"{name}_operators"] = {"people": people}
            for stage in stages:
                stage["crew"] = {f"{name}_operators": 1}


def _kw(unit: dict[str, Any]) -> float:
    return float(unit["power"].split()[0])


def _windows(plant: Plant, holder: dict[str, Any], stages: list[dict[str, Any]]) -> None:
    holder["window"] = list(plant.dice.choice(_WINDOWS))
    for stage in stages:
        stage["pausable"] = plant.chance(0.5)


def _products(plant: Plant, route: dict[str, Any]) -> None:
    """Each product draws its own power on one stage, and that stage may need changeovers."""
    key = plant.dice.choice(list(route["stages"]))
    stage, names = route["stages"][key], [f"product_{n}" for n in range(plant.dice.randint(2, 4))]
    kw = min(map(_kw, stage["units"].values()))
    route["products"] = {name: {"power": {key: f"{kw * plant.between(0.6, 1):.4g} kW"}} for name in names}
    for order in route["orders"].values():
        order["product"] = plant.dice.choice(names)
    if plant.chance(0.7):
        usual = {"time": f"{plant.step} min", "power": f"{kw * plant.between(0.1, 0.5):.3g} kW"}
        long = {"from": names[-1], "time": f"{2 * plant.step} min", "cost": f"{plant.between(5, 60)} EUR"}
        stage["changeovers"] = [{"from": names[0], "to": names[1]}, long, usual]
        for unit in stage["units"].values() if plant.chance(0.7) else ():
            unit["initial_product"] = plant.dice.choice(names)


def _materials(plant: Plant, name: str, route: dict[str, Any]) -> None:
    """A feeder fills the silo that the first stage takes from, and the last stage burns gas."""
    first, *_, last = route["stages"].values()
    sizes = [plant.between(1, 3) for _ in range(3)]
    by_durations: dict[str, float] = {}
    for order in route["orders"].values():
        order["size"] = f"{by_durations.setdefault(str(order['durations']), plant.dice.choice(sizes))} t"
    total = sum(float(order["size"].split()[0]) for order in route["orders"].values())
    lots = max(sizes) * len(first["units"])
    silo = {"capacity": f"{2 * lots + total / 3:.4g} t", "initial": f"{lots + total / 6:.4g} t"}
    plant.sections["stores"] |= {f"{name}_silo": silo, f"{name}_goods": {"unit": "t"}}
    plant.sections["processes"][f"{name}_feeder"] = {
        "rate": f"0 .. {total / 8:.4g} t/h",
        "makes": {f"{name}_silo": 1},
        "power": f"{plant.between(5, 20)} kWh/t",
    }
    plant.sections["carriers"][f"{name}_gas"] = {"price": f"{plant.between(35, 80)} EUR/MWh"}
    first |= {"takes": {f"{name}_silo": 1}, "continuous": plant.chance(0.5)}
    last |= {"takes": {f"{name}_gas": f"{plant.between(20, 90)} kWh/t"}, "makes": {f"{name}_goods": 0.95}}
