"""The linear part of the network: from the currents that loads draw to the voltages of the nodes.

A node is a bus, several buses joined by switches, or the open end of a line. Voltages are in per unit, and
admittances in kVA at 1 pu. The last axis of a state holds the positive sequence alone, or else the zero,
positive and negative sequences.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.int64]

# Up to this many unknowns, one product with a stack of inverses beats a sparse solve per tap combination.
_DENSE_UP_TO = 36
_MOST_CACHED = 1200


@dataclass(frozen=True)
class TapTable:
    link: int
    ports: Complexes
    """The transformer's two-port at each position from the lowest: (positions, sequences, 2, 2)."""


@dataclass(frozen=True)
class _Inverse:
    unloaded: Complexes
    """The voltages with no load."""
    impedance: Any
    """The Z-bus matrix, or the sparse factors that stand for it."""


@dataclass(eq=False)
class Circuit:
    ends: Indices
    """The nodes of each link (line, transformer or other impedance): (links, 2)."""
    ports: Complexes
    """From the voltages at a link's ends to the currents into them: (links, sequences, 2, 2)."""
    shunts: Complexes
    """(nodes, sequences)."""
    held: Complexes
    """The voltage that sources hold, and zero elsewhere: (nodes, sequences)."""
    taps: list[TapTable]
    _inverses: dict[tuple[int, ...], _Inverse] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Sparse factors cannot be pickled.
        return {**self.__dict__, "_inverses": {}}

    def at(self, settings: Indices) -> tuple[Complexes, Callable[[Complexes], Complexes]]:
        """The no-load voltages, and a function from the currents drawn to the voltage drops.

        `settings` holds each tap's position, counted from its lowest: (steps, taps).
        """
        steps = len(settings)
        numbers: dict[tuple[int, ...], int] = {}
        group = np.array([numbers.setdefault(tuple(row), len(numbers)) for row in settings.tolist()])
        inverses = [self._inverse(setting) for setting in numbers]
        unloaded = np.array([inverse.unloaded for inverse in inverses])[group]
        free = self.held == 0

        if self.held.size <= _DENSE_UP_TO:
            stack = np.array([inverse.impedance for inverse in inverses])[group]
            return unloaded, lambda drawn: (stack @ drawn.reshape(steps, -1, 1)).reshape(drawn.shape)

        members = [np.flatnonzero(group == number) for number in range(len(inverses))]

        def drop(drawn: Complexes) -> Complexes:
            result: Complexes = (drawn * free).reshape(steps, -1)
            for rows, inverse in zip(members, inverses, strict=True):
                result[rows] = inverse.impedance.solve(result[rows].T).T
            return result.reshape(drawn.shape)

        return unloaded, drop

    def currents(self, voltage: Complexes, settings: Indices) -> Complexes:
        """The currents into both ends of each link: (steps, links, 2, sequences)."""
        at_ends = voltage[:, self.ends]
        currents: Complexes = np.einsum("lsij,tljs->tlis", self.ports, at_ends)
        for tap, rows in zip(self.taps, settings.T, strict=True):
            currents[:, tap.link] = np.einsum("tsij,tjs->tis", tap.ports[rows], at_ends[:, tap.link])
        return currents

    def _inverse(self, setting: tuple[int, ...]) -> _Inverse:
        if known := self._inverses.get(setting):
            return known
        factors = splu(self._equations(setting))
        unloaded = factors.solve(self.held.ravel()).reshape(self.held.shape)
        if self.held.size <= _DENSE_UP_TO:
            factors = factors.solve(np.diag(self.held.ravel() == 0).astype(complex))
        if len(self._inverses) >= _MOST_CACHED:
            self._inverses.clear()
        inverse = self._inverses[setting] = _Inverse(unloaded, factors)
        return inverse

    def _equations(self, setting: tuple[int, ...]) -> Any:
        """The admittance matrix of all sequences; a source's row says only that its voltage is held."""
        ports = self.ports.copy()
        for tap, row in zip(self.taps, setting, strict=True):
            ports[tap.link] = tap.ports[row]
        size, sequences = self.held.size, self.held.shape[1]
        unknown = self.ends[:, None, :] * sequences + np.arange(sequences)[:, None]
        rows, columns = np.broadcast_arrays(unknown[..., :, None], unknown[..., None, :])
        free, diagonal = self.held.ravel() == 0, np.arange(size)
        values = np.append(ports * free[rows], np.where(free, self.shunts.ravel(), 1))
        return csc_array((values, (np.append(rows, diagonal), np.append(columns, diagonal))), (size, size))
