"""Writes each use of a flexible load as a measure."""

import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ehms.assets.flexible.physics import FlexibleLoad
from ehms.domain.result import SimulationResult
from ehms.efdm.space import Load
from ehms.series.clock import Instant, local
from ehms.series.grid import Array, runs

_SCHEMA = (
    "https://git.ptw.maschinenbau.tu-darmstadt.de/eta-fabrik/public/energy_flexibility_data_model/-/blob/main/"
    "efdm_v1.0/JSON_schema/schema_flexible_load_measure_package.json"
)
_AUTHOR = uuid.uuid5(uuid.NAMESPACE_OID, "ehms")


@dataclass(frozen=True)
class Measure:
    load: Load
    market: str | None
    profile: list[tuple[Instant, float]]
    energy_kwh: float
    reward: float
    """What the market pays for the measure. It is negative if the site pays."""
    cost: float


def measures(load: Load, asset: FlexibleLoad, result: SimulationResult) -> list[Measure]:
    setpoints, grid, figures = result.setpoints[asset.name], result.grid, asset.figures
    found: list[Measure] = []
    for first, after in runs(setpoints["on"] > 0.5):
        steps, kwh = slice(first, after), (setpoints["power"] * grid.hours)[first:after]
        market = figures.markets[round(setpoints["market"][first]) - 1] if figures.markets else None
        price = result.bill.price + (market.premium(result.snapshot) if market else 0)
        cost = (
            asset.switching.start_cost
            + figures.variable_cost * np.abs(kwh).sum()
            + figures.fixed_cost * (not found)
        )
        profile = _profile(load, grid.edges[first : after + 1], setpoints["power"][steps])
        reward = -float(price[steps] @ kwh)
        found.append(
            Measure(load, market.name if market else None, profile, float(kwh.sum()), reward, float(cost))
        )
    return found


def _profile(load: Load, edges: Array, kw: Array) -> list[tuple[Instant, float]]:
    """Each change ramps as fast as it may, centred on its step boundary, which keeps the planned energy."""
    levels, points = np.concatenate([[0], kw.round(3), [0]]), []
    for index, edge in enumerate(edges.tolist()):
        before, after = levels[index : index + 2].tolist()
        sort = "start" if index == 0 else "end" if index == len(kw) else "within"
        if before != after or sort != "within":
            fastest = load.ramps.get(sort, (None, None))[1]
            half = abs(after - before) / fastest / 2 if fastest else 0.0
            points += [(edge - half, before), (edge + half, after)]
    return list(dict.fromkeys(points))


def _stamp(moment: Instant) -> str:
    precision = "milliseconds" if moment % 1 else "seconds"
    return local(moment, UTC).isoformat(timespec=precision).replace("+00:00", "Z")


def _thousandths(value: float) -> float:
    """The nearest multiple of 0.001 that also passes a validator which divides binary floats."""
    count = round(value * 1000)
    for candidate in (count + step for size in range(50) for step in (-size, size)):
        if (candidate / 1000 / 0.001).is_integer():
            return candidate / 1000
    return count / 1000


def package(found: list[Measure], profit: float, now: datetime) -> dict[str, Any]:
    stamp = _stamp(round(now.timestamp()))
    return {
        "metadata": {
            "instanceId": str(uuid.uuid4()),
            "efdmVersion": {"versionNumber": "1.0.0", "schemaLink": _SCHEMA},
            "origin": {"originId": str(_AUTHOR), "timestamp": stamp},
            "modification": {"modifierId": str(_AUTHOR), "timestamp": stamp},
            "comment": f"Planned by ehms. Profit after the loads' own costs: {profit:.3f} EUR",
        },
        "flexibleLoadMeasures": [
            {
                "flexibleLoadMeasureId": {
                    "uuid": str(uuid.uuid4()),
                    "comment": measure.load.name + (f" on {measure.market}" if measure.market else ""),
                },
                "flexibleLoadId": {"uuid": measure.load.uuid},
                "loadChangeProfile": [
                    {"power": {"unit": "kW", "value": kw + 0.0}, "timestamp": _stamp(moment)}
                    for moment, kw in measure.profile
                ],
                "reward": {"unit": "EUR", "value": _thousandths(measure.reward)},
            }
            for measure in found
        ],
    }
