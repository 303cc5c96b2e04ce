"""Generates a plausible site file from a seed. All figures in it are made up.

The seed also sets the kind of plant and its size, so that any 15 seeds in a row
give each kind in each size.
"""

import math
import random
from collections import defaultdict
from typing import Any

KINDS = ("line", "batch plant", "job shop", "water works", "hub")
SIZES = ("small", "medium", "large")
# The shares of the plants that are asked for more than they can make, and that start outside a band.
_OVERBOOKED = _OUTSIDE_BAND = 0.15
_DAY_SHIFT = "06:00 .. 22:00"


class Plant:
    def __init__(self, seed: int, start: str = "2026-06-01") -> None:
        """`start` is the day at whose midnight the plan begins."""
        self.dice, self.start = random.Random(seed), start
        self.kind, self.size = KINDS[seed % len(KINDS)], seed // len(KINDS) % len(SIZES)
        draw = self.dice.random()
        self.is_overbooked, self.starts_outside = draw < _OVERBOOKED, draw > 1 - _OUTSIDE_BAND
        self.load = self.between(1.1, 1.3) if self.is_overbooked else self.between(0.5, 0.85)
        """What is asked of the plant, as a share of what its bottleneck can do."""
        self.kw = 0.0
        """The rating of all its machines."""
        self.sections: dict[str, Any] = defaultdict(dict)
        self.dependencies: list[dict[str, Any]] = []
        self.step, self.hours = 15, 24
        builders = (self._lines, self._batch_plant, self._job_shop, self._water_works, self._hub)
        builders[KINDS.index(self.kind)]()
        self.tariff = self._tariff()
        self._extras()

    @property
    def label(self) -> str:
        notes = ["overbooked"] * self.is_overbooked + ["outside a band"] * self.starts_outside
        return ", ".join([f"{SIZES[self.size]} {self.kind}", *notes])

    def document(self) -> dict[str, Any]:
        return {
            "name": self.kind.replace(" ", "-"),
            "timezone": "Europe/Berlin",
            "control": {"step": f"{self.step} min", "horizon": f"{self.hours} h"},
            "tariff": self.tariff,
            "dependencies": self.dependencies,
            **self.sections,
        }

    def between(self, low: float, high: float) -> float:
        return float(f"{self.dice.uniform(low, high):.3g}")

    def chance(self, share: float) -> bool:
        return self.dice.random() < share

    def _store(self, name: str, capacity: float, unit: str = "t", **keys: Any) -> None:
        is_outside = self.starts_outside and self.chance(0.6)
        initial = self.between(0.02, 0.08) if is_outside else self.between(0.3, 0.6)
        shares = {"capacity": 1, "min": 0.1, "initial": initial}
        if self.chance(0.15):
            shares["final"] = max(initial, 0.2)
        levels = {key: f"{share * capacity:.4g} {unit}" for key, share in shares.items()}
        self.sections["stores"][name] = levels | keys

    def _run_rules(self, kw: float) -> dict[str, str]:
        rules = {"min_run": f"{self.dice.choice([1, 1, 2, 3])} h"}
        if self.chance(0.5):
            rules["min_rest"] = f"{self.dice.choice([30, 60, 120])} min"
        if self.chance(0.4):
            rules["start_cost"] = f"{kw * self.between(0.01, 0.06):.1f} EUR"
        return rules

    def _machine(self, name: str, rate: float, takes: dict[str, Any], makes: str, **keys: Any) -> None:
        """It has a fixed rate, a range of rates, or two operating states."""
        kw, sort = self.between(40, 600), self.dice.choice(["fixed", "range", "range", "states"])
        self.kw += kw
        machine: dict[str, Any] = {"takes": takes, "makes": {makes: 1}, **self._run_rules(kw), **keys}
        slow, idle = self.between(0.4, 0.8), self.between(0, 0.4)
        if sort == "fixed":
            machine |= {"rate": f"{rate:.4g} t/h", "power": f"{kw} kW"}
        elif sort == "range":
            power = f"{idle * kw:.4g} kW + {(1 - idle) * kw / rate:.4g} kWh/t"
            machine |= {"rate": f"{slow * rate:.4g} .. {rate:.4g} t/h", "power": power}
        else:
            machine["states"] = {
                "slow": {
                    "rate": f"{slow * rate:.4g} t/h",
                    "power": f"{slow * kw * self.between(0.8, 1.2):.4g} kW",
                },
                "fast": {"rate": f"{rate:.4g} t/h", "power": f"{kw} kW"},
            }
        self.sections["processes"][name] = machine

    def _lines(self) -> None:
        self.step, self.hours = self.dice.choice([(15, 24), (15, 24), (30, 48)])
        self.sections["stores"]["raw"] = {"unit": "t", "unlimited": True}
        for line in range((1, 2, 4)[self.size]):
            rate, source, stages = self.between(2, 60), "raw", self.dice.randint(3, 5)
            for stage in range(stages):
                name, store = f"machine_{line}_{stage}", f"stock_{line}_{stage}"
                is_last, has_window = stage == stages - 1, stage == 0 and self.chance(0.4)
                speed = rate * (1 if is_last else self.between(1, 1.6)) * (1.5 if has_window else 1)
                self._machine(
                    name, speed, {source: 1}, store, **({"window": _DAY_SHIFT} if has_window else {})
                )
                if not is_last:
                    self._store(store, rate * self.between(4, 12) * (2 if has_window else 1))
                elif self.chance(0.5):
                    self.sections["stores"][store] = {"produce": f"{24 * rate * self.load:.4g} t per day"}
                else:
                    demand = {"daily": {"06:00": f"{1.5 * rate * self.load:.4g} t/h", "22:00": "0 t/h"}}
                    self._store(store, rate * self.between(10, 24), demand=demand)
                source = store
            if self.chance(0.4):
                self.kw += 30
                washer, served = f"washer_{line}", f"machine_{line}_1"
                self.sections["processes"][washer] = {"power": "30 kW", "min_run": "1 h", "max_run": "1 h"}
                self.dependencies += [
                    {"when": f"{served} ends", "then": f"{washer} starts", "after": "0 .. 1 h"},
                    {"exclusive": [served, washer]},
                ]

    def _batch_plant(self) -> None:
        self.step, self.hours = self.dice.choice([(30, 24), (60, 48), (15, 24)])
        self.sections["stores"]["raw"] = {"unit": "t", "unlimited": True}
        products, size, source = range(self.size + 1), self.between(5, 40), "raw"
        stages, rates = self.dice.randint(2, 3), []
        for stage in range(stages):
            units, kw = self.dice.randint(1, 2 + self.size // 2), self.between(50, 500)
            hours = [units + self.dice.randint(0, 2) for _ in products]
            recipes = {
                f"recipe_{n}": {
                    "duration": f"{hours[n]} h",
                    "takes": {source.format(n): 1},
                    "makes": {f"stock_{stage}_{n}": 1},
                }
                for n in products
            }
            self.sections["batches"][f"vessel_{stage}"] = {
                "units": units,
                "size": f"{size * self.between(0.3, 0.8):.4g} .. {size} t",
                "power": f"{0.3 * kw:.4g} kW + {0.7 * kw / size:.4g} kW/t",
                "recipes": recipes,
            }
            rates.append(units * size / sum(hours))
            self.kw, source = self.kw + units * kw, f"stock_{stage}_{{}}"
            for n in products:
                self._store(source.format(n), size * self.between(2.5, 5))
        for n in products:
            self._machine(
                f"packer_{n}", min(rates) * self.between(1.5, 3), {source.format(n): 1}, f"product_{n}"
            )
            amount = min(rates) * 24 * self.load + 2 * size * self.is_overbooked
            self.sections["stores"][f"product_{n}"] = {"produce": f"{amount:.4g} t per day"}

    def _job_shop(self) -> None:
        self.step, self.starts_outside = self.dice.choice([15, 30]), False
        count, stages = (8, 16, 32)[self.size] + self.dice.randint(0, 4), {}
        for stage in range(self.dice.randint(2, 3)):
            kw, setup = self.between(30, 400), f"{self.dice.choice([0, 0, self.step])} min"
            units = {
                f"unit_{stage}_{n}": {"power": f"{kw * self.dice.choice([1, 1, 1.3]):.4g} kW", "setup": setup}
                for n in range(self.dice.randint(1, 2) + self.size // 2)
            }
            stages[f"stage_{stage}"], self.kw = {"units": units}, self.kw + kw * len(units)
        if self.chance(0.3):
            stages["stage_0"] |= {"transfer": "15 min", "longest_wait": "4 h"}
        minutes = {
            name: 1200 * self.load * len(stage["units"]) / count * self.between(0.6, 1)
            for name, stage in stages.items()
        }
        types = [
            {name: f"{max(round(mean * self.between(0.5, 1.4)), 10)} min" for name, mean in minutes.items()}
            for _ in range(self.dice.choice([3, count // 2, count]))
        ]
        orders = {n + 1: {"durations": types[n % len(types)]} for n in range(count)}
        for order in self.dice.sample(list(orders.values()), count // 4):
            order["due"] = f"{self.start}T{self.dice.choice([14, 18, 22])}:00"
        self.sections["routes"]["jobs"] = {"stages": stages, "orders": orders}

    def _water_works(self) -> None:
        self.sections["stores"]["river"] = {"unit": "m3", "unlimited": True}
        basins = []
        for basin in range(self.size + 1):
            flows = [self.between(200, 900) for _ in range(self.dice.randint(2, 4))]
            basins.append(
                (f"basin_{basin}", flows, 0.7 * sum(flows) * self.load * (1.4 if self.is_overbooked else 1))
            )
        # The first basin is filled from the river, and supplies the others.
        scale = 1 + sum(mean for *_, mean in basins[1:]) / basins[0][2]
        for index, (name, flows, mean) in enumerate(basins):
            flows = [flow * (1 if index else scale) for flow in flows]
            shares = [0.4, 0.4, 0.9, 1.4, 1.3, 1.2, 1.4, 1.0]
            demand = {"daily": [round(mean * share, 1) for share in shares], "unit": "m3/h"}
            self._store(name, sum(flows) * self.between(3, 8), "m3", demand=demand)
            for number, flow in enumerate(flows):
                self.kw += (kw := flow * self.between(0.15, 0.35))
                pump = {
                    "takes": {"basin_0" if index else "river": 1},
                    "makes": {name: 1},
                    **self._run_rules(kw),
                }
                if self.chance(0.5):
                    curve = {"times": f"{kw:.4g} kW", "polynomial": "0.15 + 0.25 q + 0.6 q^3"}
                    pump |= {"rate": f"{flow / 2:.4g} .. {flow:.4g} m3/h", "power": curve}
                else:
                    pump |= {"rate": f"{flow:.4g} m3/h", "power": f"{kw:.4g} kW"}
                self.sections["processes"][f"pump_{index}_{number}"] = pump

    def _hub(self) -> None:
        heat, cold, converters = self.between(300, 2000), self.between(200, 900), self.sections["converters"]
        self.sections["carriers"] = {
            "gas": {"price": f"{self.between(35, 80)} EUR/MWh"},
            "heat": {
                "demand": {"daily": {"06:00": heat, "21:00": 0.4 * heat}, "unit": "kW"},
                "vents": self.chance(0.5),
            },
            "cold": {"demand": {"daily": {"07:00": cold, "19:00": 0.3 * cold}, "unit": "kW"}},
        }
        converters["boiler"] = {"takes": "gas", "makes": {"heat": "92 %"}, "output": f"0 .. {2 * heat} kW"}
        count = self.size + 1
        for n in range(count):
            makers = {
                "chp": ({"electricity": "39 %", "heat": "47 %"}, 0.6 * heat, 0.0),
                "heat_pump": ({"heat": self.between(2.6, 3.6)}, 0.5 * heat, 1 / 3),
                "chiller": ({"cold": self.between(3, 5)}, 1.6 * cold, 1 / 4),
            }
            for name, (makes, total, drawn) in makers.items():
                kw = total / count * self.between(0.9, 1.3)
                output = f"{kw * self.between(0.3, 0.6):.4g} .. {kw:.4g} kW"
                converters[f"{name}_{n}"] = {"makes": makes, "output": output, **self._run_rules(kw / 3)}
                self.kw += drawn * kw
            converters[f"chp_{n}"]["takes"] = "gas"
        for carrier, kw in (("heat", heat), ("cold", cold)):
            self.sections["tanks"][f"{carrier}_tank"] = {
                "carrier": carrier, "capacity": f"{kw * self.between(2, 6):.4g} kWh", "power": f"{kw} kW",
                "initial": "50 %", "charge_efficiency": f"{self.dice.choice([92, 100])} %", "loss": "0.3 %/h",
            }  # fmt: skip
        self.sections["zones"]["cold_store"] = {
            "band": "2 .. 6 °C", "initial": f"{8 if self.starts_outside else 4} °C",
            "heat_capacity": f"{cold / 3:.4g} kWh/K", "conductance": f"{cold / 150:.4g} kW/K",
            "outdoor": {"daily": [11, 10, 14, 20, 23, 22, 18, 14], "unit": "°C"},
            "cooling": {"carrier": "cold", "power": f"{cold / 2:.4g} kW"},
        }  # fmt: skip
        rate = self.between(2, 10)
        self.sections["stores"]["goods"] = {"produce": f"{24 * rate * self.load:.4g} t per day"}
        self._machine("dryer", rate, {"heat": f"{0.3 * heat / rate:.4g} kWh/t"}, "goods")

    def _tariff(self) -> dict[str, Any]:
        prices = {"daily": [85, 75, 130, 110, 60, 105, 170, 110], "unit": "EUR/MWh"}
        tariff: dict[str, Any] = {"currency": "EUR", "energy": prices}
        self.base_kw = self.kw * self.between(0.05, 0.3)
        self.sections["background"]["building"] = f"{self.base_kw:.4g} kW"
        if self.chance(0.6):
            tariff["demand"] = {"price": f"{self.between(5, 14)} EUR/kW"}
            if self.chance(0.6):
                tariff["demand"]["peak_so_far"] = f"{self.base_kw + self.kw * self.between(0.65, 0.9):.4g} kW"
        if self.chance(0.4):
            tariff["surcharges"] = {"network": f"{self.between(10, 50)} EUR/MWh"}
        if self.chance(0.25):
            limit = f"{self.base_kw + self.kw * self.between(0.3, 0.6):.4g} kW"
            tariff["limits"] = [{"limit": limit, "when": "17:00 .. 19:00"}]
        return tariff

    def _extras(self) -> None:
        """What any plant may have beside its process."""
        is_hub = self.kind == "hub"
        if self.chance(0.8 if is_hub else 0.35):
            kw = self.kw * self.between(0.1, 0.3)
            self.sections["batteries"]["battery"] = {
                "capacity": f"{2 * kw:.4g} kWh", "power": f"{kw:.4g} kW", "min": "10 %", "initial": "50 %",
                "charge_efficiency": "95 %", "discharge_efficiency": "95 %",
                "wear_cost": f"{self.dice.choice([0, 10, 30])} EUR/MWh",
            }  # fmt: skip
        if self.chance(0.8 if is_hub else 0.25):
            peak = self.kw * self.between(0.2, 0.8)
            sun = [round(peak * max(math.sin((hour - 5.5) * math.pi / 14), 0), 1) for hour in range(24)]
            self.sections["generators"]["pv"] = {
                "available": {"daily": sun, "unit": "kW"},
                "curtailable": True,
            }
        if self.chance(0.4 if is_hub else 0.1):
            self.sections["cars"]["staff"] = {
                "count": self.dice.randint(4, 20), "present": "07:00 .. 16:00", "capacity": "60 kWh",
                "power": "11 kW", "arrives_with": ["30 %", "55 %"], "leaves_with": "80 %",
            }  # fmt: skip
        if is_hub or self.chance(0.3):
            self.tariff["export"] = {"price": "energy", "limit": f"{self.kw / 2:.4g} kW"}
