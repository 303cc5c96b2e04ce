"""Small random sites with every feature, caught at a random moment of their life."""

import json
import random
from dataclasses import replace

from ehms.assets.dependency.physics import Interlocked, Sequential
from ehms.domain.limit import Limit
from ehms.series.clock import DAY, HOUR, iso
from ehms.series.expectation import Knowledge
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from tests.sites import MONDAY, tiny_site


class Dice(random.Random):
    def some(self, chance=0.35, **options):
        return {key: value for key, value in options.items() if self.random() < chance}


def _store(dice, size):
    def tonnes(*choices):
        return f"{dice.choice(choices) * size} t"

    sort = dice.choice(["unlimited", "pipe", "heap", "silo", "silo", "silo"])
    store = {"unit": "t", **dice.some(demand=f"{tonnes(0.5, 1, 3)}/h")}
    if sort in ("unlimited", "pipe"):
        return store | ({"unlimited": True} if sort == "unlimited" else {"storable": False})
    store |= dice.some(min=tonnes(1, 2), max=tonnes(3, 4), final=tonnes(0, 1, 3))
    store |= dice.some(power=f"1 kW + {0.5 / size} kW/t + {2 / size} kWh/t")
    return store | {"initial": tonnes(0, 1, 2, 4)} | ({"capacity": tonnes(4, 6)} if sort == "silo" else {})


def _process(dice, stores, step, size, fixed_rate):
    low = dice.choice([1, 2]) * size
    rate = f"{low} t/h" if fixed_rate else f"{dice.choice([0, low])} .. {low * dice.choice([1.5, 3])} t/h"
    source, target = dice.sample(stores, 2)
    return {
        "rate": rate,
        "makes": {target: dice.choice([1, 0.5, f"{size} t/h"])},
        "power": f"{dice.choice([0, 5])} kW + {dice.choice([2, 7]) / size} kWh/t",
        **dice.some(0.5, takes={source: dice.choice([1, 1.25])}),
        **dice.some(
            min_run=f"{dice.choice([1, 1.5, 2]) * step} s",
            max_run=f"{dice.choice([2, 2.5, 3]) * step} s",
            min_rest=f"{dice.choice([1, 1.5, 3]) * step} s",
            start_cost="3 EUR",
            standby_power="1 kW",
            window=dice.choice(["22:30 .. 02:00", "00:00 .. 12:00", "23:00 .. 00:45"]),
        ),
    }


def _dependency(dice, sort, machines, step):
    extras = {
        "sequential": {"equal_counts": dice.random() < 0.6},
        "interlocked": {"gap": f"{dice.choice([1, 2]) * step} s"},
    }
    return {sort: dice.sample(machines, 2), **extras.get(sort, {})}


def _states(dice, site, now, step, size):
    def earlier():
        return now - dice.choice([0.25, 1, 1, 2, 5]) * step

    states = {"grid": {"recent_kw": dice.uniform(-1, 3), "lasting_kw": 1.0}}
    for name, asset in site.assets.items():
        if asset.kind == "process":
            states[name] = {"on": dice.random() < 0.5, "since": earlier()}
            if asset.switching.start_delay and states[name]["on"]:
                states[name]["starting"] = dice.random() < 0.6
        elif asset.kind == "store" and "level" in asset.signals:
            dues = [due for entry in asset.production for due in entry.during(now, now + 1)]
            made = {due.key: dice.choice([0, 1, 9]) * size for due in dues}
            states[name] = {"level": dice.choice([0, 0.5, 3, 7]) * size, "made": made}
        elif isinstance(asset, Sequential | Interlocked):
            states[name] = {"starts": sorted({earlier() for _ in range(dice.randint(1, 2))})}
    states["tariff.demand"] = {
        "period": MONDAY - 31 * DAY if now < MONDAY else MONDAY,
        "peak_kw": dice.choice([0, 10, 30]),
        "interval": now // 900 * 900,
        "interval_kwh": 2.0,
        "interval_hours": 0.1,
    }
    return dice.some(0.5, **states)


def random_case(seed, countable=False, delayed=False):
    """A site and a snapshot around a month's end.

    `countable`: so small that all plans can be tried. `delayed`: its machines take time to start.
    """
    dice = Dice(seed)
    step, steps = dice.choice([900, 1800, 3600]), 4 if countable else dice.randint(1, 10)
    size = dice.choice([1, 1, 0.01, 1000])
    boundary = MONDAY + dice.randint(-3, 1) * step
    now = boundary + dice.choice([0, 0, 7, step // 3, step - 20])
    stores = {f"s{n}": _store(dice, size) for n in range(dice.randint(2, 3))}
    count = 2 if countable else dice.randint(2, 4)
    processes = {f"p{n}": _process(dice, list(stores), step, size, countable) for n in range(count)}
    for process in processes.values() if delayed else ():
        process["start_delay"] = f"{dice.choice([0.1, 0.5, 1, 1.5, 2.25]) * step} s"
        if "max_run" in process:  # the delay can add up to a step to the shortest run
            process["max_run"] = f"{dice.choice([3, 3.5]) * step} s"
    for name in sorted({name for process in processes.values() for name in process["makes"]}):
        deadline = boundary + dice.uniform(1, steps if countable else 2 * steps) // 0.5 * step / 2
        dues = [f"{dice.choice([1, 2, 5]) * size} t by {iso(deadline)}", f"{12 * size} t per day"]
        stores[name] |= dice.some(0.7, produce=dues[: 1 if countable else dice.randint(1, 2)])
    sorts = dice.sample(["sequential", "interlocked", "parallel", "exclusive"], dice.choice([0, 1, 1, 2]))
    demand = {"price": "4 EUR/kW", "averaged_over": dice.choice(["5 min", "15 min", "1 h"])}
    document = {
        "control": {"step": f"{step} s", "priorities": dice.sample(["bands", "limit", "production"], 3)},
        "tariff": dice.some(
            demand=demand | dice.some(peak_so_far="12 kW", per="day"),
            connection_limit="25 kW",
            limits=[{"limit": "9 kW", "when": "23:40 .. 00:20"}],
        ),
        "stores": stores,
        "processes": processes,
        "background": dice.some(lights="3 kW"),
        "dependencies": [_dependency(dice, sort, list(processes), step) for sort in sorts],
    }
    site = tiny_site("\n".join(f"{key}: {json.dumps(value)}" for key, value in document.items()))
    grid = TimeGrid.covering(now, step, steps * step, site.zone)
    prices = Series.of([(a, b, dice.randint(-2, 9)) for a, b in zip(grid.starts, grid.ends, strict=True)])
    limits = dice.some(limit=Limit("a", now + dice.uniform(-1, 1) * HOUR, now + HOUR, dice.choice([0, 8])))
    snapshot = site.snapshot(
        grid,
        _states(dice, site, now, step, size),
        list(limits.values()),
        {("tariff.energy", "price"): Knowledge(prices)},
    )
    return site, replace(snapshot, margin=0.0 if countable else dice.choice([0.0, 0.0, 0.02, 0.2]))
