"""Adds circuits, a charger's least power and a zone's closing temperature to a generated plant, at random."""

from typing import Any

from ehms.series.clock import DAY
from ehms.series.grid import TimeGrid
from ehms.site.loading import build_site
from ehms.sitefile.document import Document

_FED = ("processes", "converters", "batches", "routes", "batteries", "generators", "cars", "background")


def add(plant: Any) -> None:
    """It draws from the plant's dice, so call it after all that the plant's seed is to keep."""
    for fleet in plant.sections.get("cars", {}).values():
        if plant.chance(0.7):
            fleet["power"] = f"{plant.dice.choice([1.38, 4.14])} .. {fleet['power']}"
    for zone in plant.sections.get("zones", {}).values():
        if plant.chance(0.7):
            low, high = (float(end.split()[0]) for end in zone["band"].split(".."))
            zone["final"] = f"{low + (high - low) * plant.between(0.2, 0.4):.3g} .. {(low + high) / 2:.3g} °C"
    _circuits(plant)


def _circuits(plant: Any) -> None:
    """A transformer, often with a panel behind it. Each can carry its largest asset and its fixed load."""
    ratings = _ratings(plant)
    names = plant.dice.sample(list(ratings), max(round(len(ratings) * plant.between(0.5, 1)), 1))
    inner = names[: len(names) // 2] if plant.chance(0.6) else []

    def circuit(behind: list[str], feeds: list[str]) -> dict[str, Any]:
        fixed = sum(ratings[name] for name in behind if name in plant.sections["background"])
        chosen = [ratings[name] for name in behind if name not in plant.sections["background"]] or [0.0]
        kw = max(fixed + max(sum(chosen) * plant.between(0.6, 0.9), max(chosen)), 1.0) * 1.03
        entry: dict[str, Any] = {"limit": f"{kw:.4g} kW", "feeds": feeds}
        if plant.chance(0.4):
            entry["limit"] = f"{kw / 0.85:.4g} kVA"
            for name in (name for name in behind if name in plant.sections.get("processes", {})):
                plant.sections["processes"][name]["power_factor"] = plant.dice.choice([0.85, 0.9, 0.95])
        if plant.chance(0.3):
            entry["export_limit"] = f"{kw * plant.between(0.1, 0.6):.4g} kW"
        return entry

    if inner:
        plant.sections["circuits"]["panel"] = circuit(inner, inner)
    plant.sections["circuits"]["transformer"] = circuit(names, ["panel"] * bool(inner) + names[len(inner) :])


def _ratings(plant: Any) -> dict[str, float]:
    """The most kW that each entry of the site file can draw."""
    site = build_site(Document("generated", plant.document()), None)
    snapshot, ratings = site.snapshot(TimeGrid.covering(0, site.control.step, DAY, site.zone)), {}
    for asset in (asset for asset in site.meter.assets if asset.place[0] in _FED):
        most = float((asset.power_range(snapshot)[1] + 0 * snapshot.grid.hours).max())
        ratings[asset.place[1]] = ratings.get(asset.place[1], 0.0) + max(most, 0.0)
    return ratings
