"""What one batch takes, yields and draws."""

from dataclasses import dataclass

import numpy as np

from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.spec.fields import Range


@dataclass(frozen=True)
class Share:
    """An amount per batch, plus an amount per unit of its size."""

    fixed: float = 0.0
    per_size: float = 0.0

    def of(self, size: float) -> float:
        return self.fixed + self.per_size * size


@dataclass(frozen=True)
class Output:
    store: str
    share: Share
    after: float
    """Seconds of work after which it is ready."""


@dataclass(frozen=True)
class Recipe:
    name: str
    size: Range
    duration: float
    takes: dict[str, Share]
    makes: tuple[Output, ...]
    power: tuple[Share, ...]
    """In kW, for equal parts of the duration."""
    cost: Share

    def kwh(self, progress: Array) -> tuple[Array, Array]:
        """The fixed energy and that per unit of size, from each value of progress to the next."""
        edges = np.linspace(0, self.duration, len(self.power) + 1)

        def between(kw: list[float]) -> Array:
            so_far = np.concatenate([[0], np.cumsum(kw * np.diff(edges) / HOUR)])
            return np.diff(np.asarray(np.interp(progress, edges, so_far)))

        return between([part.fixed for part in self.power]), between([part.per_size for part in self.power])
