"""What a plant did, step by step, in a form that can be joined, stored and simulated again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, to_arrays, to_lists
from ehms.series.grid import TimeGrid


@dataclass(frozen=True, eq=False)
class Trace:
    grid: TimeGrid
    setpoints: Setpoints
    series: Setpoints

    @classmethod
    def of(cls, slices: Sequence[SimulationResult]) -> "Trace":
        return cls.joined([cls(result.grid, result.setpoints, result.snapshot.series) for result in slices])

    @classmethod
    def joined(cls, parts: Sequence["Trace"]) -> "Trace":
        def whole(field: str) -> Setpoints:
            tables: list[Setpoints] = [getattr(part, field) for part in parts]
            return {
                asset: {
                    name: np.concatenate(
                        [
                            table[asset].get(name, np.zeros(len(part.grid)))
                            for part, table in zip(parts, tables, strict=True)
                        ]
                    )
                    for name in dict.fromkeys(name for table in tables for name in table[asset])
                }
                for asset in tables[-1]
            }

        edges = np.concatenate([[parts[0].grid.start], *(part.grid.ends for part in parts)])
        return cls(TimeGrid(edges), whole("setpoints"), whole("series"))

    def on(self, grid: TimeGrid) -> Setpoints:
        """The setpoints at the start of each step of a grid within this one."""
        steps = np.searchsorted(self.grid.edges, grid.starts, side="right") - 1
        return {
            asset: {name: values[steps] for name, values in named.items()}
            for asset, named in self.setpoints.items()
        }

    def to_json(self) -> dict[str, Any]:
        return {
            "edges": self.grid.edges.tolist(),
            "setpoints": to_lists(self.setpoints),
            "series": to_lists(self.series),
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Trace":
        grid = TimeGrid(np.array(document["edges"]))
        return cls(grid, to_arrays(document["setpoints"]), to_arrays(document["series"]))
