"""A generated plant on a real day of German prices, and the score of a plan for it."""

import json
import random
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.cases import GERMANY
from benchmarks.generated.plants import Plant
from benchmarks.generated.rules import circuits, machines, orders, routes
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.planning.formulate import Formulation, formulate_site
from ehms.series.clock import DAY, HOUR, parse_time
from ehms.series.files import Hints, read_series
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.site.loading import build_site
from ehms.site.site import Site
from ehms.sitefile.document import Document
from ehms.tariff.energy.physics import ENERGY

# The search is tuned on the first seeds only, so that the figures are of plants that it has not seen.
# From the seeds `rules` on, plants also get the rules of the folder of that name.
SEEDS = {"tuning": range(30), "figures": range(1050, 1095), "rules": range(2000, 2030)}
_ZONE = ZoneInfo("Europe/Berlin")
# In EUR/MWh. A day is negative if a price falls below the first, and spiky if one rises above the second.
_NEGATIVE, _SPIKY = -20, 300
# Shortfalls that differ by less than this share count as equal, and the cost decides.
_SAME_SHORTFALL = 0.005


def seeds(text: str) -> list[int]:
    """A set by its name, or a list such as 1,2,3."""
    return list(SEEDS.get(text) or map(int, text.split(",")))


@dataclass(frozen=True)
class Score:
    shortfalls: list[float]
    """By rank, most important first."""
    cost: float
    """The bill, and the price of the stocks that are missing at the end."""

    def above(self, other: "Score") -> float:
        """By what share it is dearer. It is infinite, either way, if the shortfalls differ."""
        for mine, theirs in zip(self.shortfalls, other.shortfalls, strict=True):
            if abs(mine - theirs) > _SAME_SHORTFALL * max(mine, theirs) + 1e-6:
                return float(np.sign(mine - theirs) * np.inf)
        return (self.cost - other.cost) / abs(other.cost)


@dataclass(frozen=True)
class Case:
    label: str
    site: Site
    snapshot: Snapshot

    @classmethod
    def of(cls, seed: int, data: Path) -> "Case":
        prices, days = _prices(data)
        dice = random.Random(f"prices {seed}")
        sort = dice.choice(["negative", "spiky", "ordinary", "ordinary"])
        plant = Plant(seed, str(day := dice.choice(days[sort])))
        for rules in (machines, routes, orders, circuits) if seed >= SEEDS["rules"].start else ():
            rules.add(plant)
        site = build_site(Document.parse(json.dumps(plant.document()), f"plant {seed}"), Path())
        start, control = parse_time(f"{day}T00:00", _ZONE), site.control
        snapshot = site.snapshot(TimeGrid.covering(start, control.step, control.horizon, _ZONE))
        snapshot.series[ENERGY]["price"] = prices.resample(snapshot.grid)[0] / 1000
        return cls(f"{plant.label}, {sort} day", site, snapshot)

    def formulation(self) -> Formulation:
        return formulate_site(self.site, self.snapshot).with_priced_stocks(self.site)

    def score(self, formulation: Formulation, setpoints: Setpoints, accepted: Mapping[str, float]) -> Score:
        held = formulation.ranked_constraints
        shortfalls = [
            sum(accepted.get(c.key, 0.0) / c.scale for c in held if c.rank == rank)
            for rank in self.site.ranks
        ]
        bill = self.site.simulate(self.snapshot, setpoints).bill.total
        return Score(shortfalls, bill + formulation.penalty(accepted))


@cache
def _prices(data: Path) -> tuple[Series, dict[str, list[date]]]:
    prices = read_series(data / GERMANY[0], _ZONE, Hints(GERMANY[1])).series
    days: dict[str, list[date]] = {"negative": [], "spiky": [], "ordinary": []}
    for day in (date(2024, 1, 1) + timedelta(n) for n in range(363)):
        values = prices.resample(TimeGrid.covering(parse_time(f"{day}T00:00", _ZONE), HOUR, DAY, _ZONE))[0]
        sort = "negative" if values.min() < _NEGATIVE else "spiky" if values.max() > _SPIKY else "ordinary"
        days[sort].append(day)
    return prices, days
