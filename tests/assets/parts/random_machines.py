"""One machine with random rules, caught at a random moment after a random past."""

import json
from dataclasses import replace

import numpy as np

from ehms.series.expectation import Knowledge
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from tests.planning.random_sites import Dice
from tests.sites import MONDAY, tiny_site

STEP = 3600


def _phase(dice, longest=2.5):
    time = dice.choice([t for t in (0.25, 1, 1, 1.5, 2, 2.5) if t <= longest])
    flows = dice.some(0.25, takes={"gas": "2 t/h"}, makes={"scrap": "1 t"})
    return {
        "time": f"{time} h",
        **dice.some(0.7, power=f"{dice.randint(0, 12)} kW"),
        **dice.some(cost="2 EUR"),
        **flows,
    }


def _transitions(dice):
    later = [
        {**_phase(dice), "after": f"{after} h"}
        for after in sorted(dice.sample([1, 1.5, 2, 3], dice.choice([0, 0, 1, 2])))
    ]
    return dice.some(0.6, startup=[_phase(dice), *later], shutdown=_phase(dice, 2))


def _phases(dice):
    levels = {
        name: {
            "power": f"{dice.randint(1, 4)} kW",
            **dice.some(0.2, takes={"gas": "1 t/h"}),
            **_transitions(dice),
        }
        for name in ("hot", "warm")[: dice.choice([0, 0, 1, 1, 2])]
    }
    return _transitions(dice) | ({"standby": levels} if levels else {})


def _machine(dice, sort):
    if sort == "batch":
        batch = {"duration": f"{dice.choice([1, 1.5, 2])} h", "makes": {"goods": "2 t"}, "power": "8 kW"}
        return batch | {"standby_power": "3 kW", "startup": _phase(dice)} | _phases(dice)
    machine = {"rate": "2 t/h", "makes": {"goods": 1}, "power": "1 kW + 3 kWh/t", **_phases(dice)}
    machine |= dice.some(
        0.2, min_run="2 h", min_rest="2 h", max_run="3 h", stop_cost="3 EUR", standby_power="1 kW"
    )
    machine |= dice.some(
        0.15, max_run_per_day="2 h", min_run_per_day="2 h", final={"running": dice.random() < 0.5}
    )
    machine |= dice.some(0.15, max_starts_per_day=dice.choice([1, 2]), min_starts_per_day=1)
    if sort == "ramp":
        limits = dice.some(
            0.8, up=f"{dice.choice([1, 2])} t/h per h", down=f"{dice.choice([1, 2])} t/h per h"
        )
        machine |= {"rate": f"{dice.choice([1, 2])} .. 4 t/h", "ramp": limits}
    if sort == "states":
        machine["states"] = {"a": {}, "b": {"makes": {"scrap": 1}, **dice.some(min_stay="2 h")}}
        machine["changeovers"] = [{"from": name, **_phase(dice, 1.5)} for name in "ab" if dice.random() < 0.8]
        machine |= dice.some(min_stay="1.5 h")
    return machine


def choices(asset):
    """All that a machine can be told in a step. Its rates are whole numbers."""
    levels = range(1, len(asset.switching.phases.levels) + 1) if "standby" in asset.setpoints else [1]
    if "state" in asset.setpoints:
        running = [{"state": state} for state in (1, 2)]
    else:
        running = [{"rate": rate} for rate in range(int(asset.rate.low), int(asset.rate.high) + 1)]
    told = [{"on": 1, "standby": 0, **values} for values in running]
    told += [{"on": 0, "rate": 0, "state": 0, "standby": level} for level in levels]
    return [{name: values[name] for name in asset.setpoints} for values in told]


def setpoints(steps):
    return {"m": {name: np.array([values[name] for values in steps], float) for name in steps[0]}}


def site_text(dice, sort):
    document = {
        "stores": {
            "gas": {"unit": "t", "unlimited": True, "price": "1 EUR/t"},
            "scrap": {"unit": "t", "unlimited": True, "price": f"{dice.choice([0, 9])} EUR/t"},
            "goods": {"unit": "t", "unlimited": True, "price": "12 EUR/t"},
        },
        "batches" if sort == "batch" else "processes": {"m": _machine(dice, sort)},
    }
    return "\n".join(f"{key}: {json.dumps(value)}" for key, value in document.items())


def random_case(seed, sort, steps=4):
    """The past need not have kept the rules, as when a machine has tripped or was run by hand."""
    dice = Dice(seed)
    site = tiny_site(site_text(dice, sort), *["tariff.connection_limit=6 kW"] * (seed % 2))
    now, states = MONDAY + dice.randint(-3, 0) * STEP + dice.choice([0, 0, 20, STEP // 2]), {}
    if sort != "batch":
        edges = now - STEP * np.array([5, 3, dice.choice([1, 2]), dice.choice([0.005, 0.3, 0.9]), 0])
        past = [dice.choice(choices(site.assets["m"])) for _ in range(4)]
        past[-1] = dice.choice(past[-2:])
        states = site.advance(site.snapshot(TimeGrid(edges)), setpoints(past)).states
    grid = TimeGrid.covering(now, STEP, steps * STEP, site.zone)
    prices = Series.of([(a, b, dice.randint(-2, 7)) for a, b in zip(grid.starts, grid.ends, strict=True)])
    snapshot = site.snapshot(
        grid, {"m": states["m"]} if states else {}, (), {("tariff.energy", "price"): Knowledge(prices)}
    )
    return site, replace(snapshot, margin=0.0)
