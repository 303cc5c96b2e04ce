"""Gives a generated plant's machines phases, ramps, changeovers and daily limits. All figures are made up."""

from typing import Any

from benchmarks.generated.plants import Plant
from ehms.spec.fields import Range


def add(plant: Plant) -> None:
    linked = str(plant.dependencies)
    processes = {
        name: keys for name, keys in plant.sections.get("processes", {}).items() if name not in linked
    }
    for machine in (*processes.values(), *plant.sections.get("converters", {}).values()):
        # A converter that its site cannot do without, such as the boiler, has no run rules.
        if "min_run" in machine:
            _machine(plant, machine)
    for unit in plant.sections.get("batches", {}).values():
        if plant.chance(0.4):
            kw = float(unit["power"].split()[0])
            unit |= {"standby_power": f"{kw / 2:.4g} kW", "startup": _phase(plant, 2 * kw)}
    if len(processes) > 3 and plant.chance(0.4):
        group = plant.dice.sample(list(processes), 4)
        plant.dependencies.append({"at_most": 3, "of": group})


def _phase(plant: Plant, kw: float, steps: int = 2) -> dict[str, str]:
    minutes = plant.dice.randint(1, 3 * steps) * plant.step // 3
    return {"time": f"{minutes} min", "power": f"{kw * plant.between(0.3, 0.9):.4g} kW"}


def _machine(plant: Plant, machine: dict[str, Any]) -> None:
    kw, rates = plant.kw / 10, Range.parse(machine.get("rate") or machine.get("output") or 1)
    if plant.chance(0.3):
        machine["startup"] = [_phase(plant, kw)]
        if plant.chance(0.4):
            machine["startup"].append({"after": "4 h", **_phase(plant, kw, 6)})
        elif plant.chance(0.4):
            machine["startup"] = _phase(plant, kw, 6)
            machine["standby"] = {"hot": {"power": f"{kw / 10:.4g} kW", "startup": _phase(plant, kw, 1)}}
    if plant.chance(0.2):
        machine |= {"shutdown": _phase(plant, kw / 2), "stop_cost": f"{kw / 100:.2f} EUR"}
    if plant.chance(0.2):
        machine["max_starts_per_day"] = plant.dice.randint(2, 4)
    if plant.chance(0.1):
        machine["min_run_per_day"] = "2 h"
    if rates.low < rates.high and plant.chance(0.4):
        machine["ramp"] = f"{plant.dice.choice([30, 60, 120])} %/h"
    if "states" in machine and plant.chance(0.6):
        machine |= {"min_stay": "1 h", "changeovers": [{"to": "fast", **_phase(plant, kw, 1)}]}
    if "window" not in machine and plant.chance(0.4):
        machine["initial"] = {"running": True, "for": f"{plant.dice.randint(1, 9)} h"}
