"""The neighbourhoods of a solution. Each ranks the integers, and the search frees as many as it can solve."""

from collections.abc import Callable

import numpy as np

from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent
from ehms.series.grid import Array

Ranking = Callable[[], Array]
"""Gives a number for each integer. The lowest are freed."""


class Neighbourhoods:
    def __init__(self, incumbent: Incumbent, steps: Array) -> None:
        problem, self.incumbent, self.dice = incumbent.problem, incumbent, np.random.default_rng(0)
        self.priced = np.flatnonzero((problem.cost != 0) & ~np.isnan(steps))
        self.priced_steps = steps[self.priced]
        self.columns = np.flatnonzero(problem.free_integers & ~np.isnan(steps))
        """The integers that are ranked. Those that belong to no step are always free."""
        self.steps = steps[self.columns]
        self.horizon = self.steps.max(initial=0) + 1
        self.subject = np.unique(problem.subject[self.columns], return_inverse=True)[1]
        self.line = problem.line[self.columns]

    @property
    def rankings(self) -> dict[str, Ranking]:
        return {"shifts": self.shifts, "RINS": self.rins, "a window": self.window, "some assets": self.assets}

    def window(self) -> Array:
        """The distance from a step, from 0 to 1. The horizon's two ends count as joined.

        Half of the time the step is drawn by its regret: what it costs more than in the LP relaxation.
        """
        step, (x, relaxed) = self.horizon * self.dice.random(), (self.incumbent.x, self.incumbent.relaxed)
        if x is not None and relaxed is not None and self.dice.random() < 1 / 2:
            regret = np.maximum(self.incumbent.problem.cost * (x - relaxed), 0)[self.priced]
            if regret.any():
                step = self.dice.choice(self.priced_steps, p=regret / regret.sum()) + self.dice.normal()
        return np.asarray(2 * np.abs(((self.steps - step) / self.horizon + 0.5) % 1 - 0.5))

    def assets(self) -> Array:
        """Some assets or orders over the whole horizon, first those of one production line."""
        count, is_off_the_line = self.subject.max() + 1, self.line != self.dice.choice(self.line)
        return np.asarray(
            is_off_the_line + (self.dice.permutation(count)[self.subject] + self.window()) / count
        )

    def shifts(self) -> Array:
        """The steps around each start and stop, which can then move a little."""
        assert self.incumbent.x is not None
        values = self.incumbent.x[self.columns].round()
        series = np.cumsum(np.append(True, np.diff(self.steps) != 1))
        # Series lie further apart on this axis than any two steps of one series.
        axis = self.steps + 3 * self.horizon * series
        is_change = (np.diff(values) != 0) & (np.diff(series) == 0)
        changes = np.concatenate([[-np.inf], axis[1:][is_change] - 0.5, [np.inf]])
        after = np.searchsorted(changes, axis)
        distance = np.minimum(np.minimum(axis - changes[after - 1], changes[after] - axis), self.horizon)
        return np.asarray(distance + tuning.SHIFT_STEPS * self.window())

    def rins(self) -> Array:
        """Relaxation induced neighbourhood search: first the integers that differ from the relaxation."""
        shifts, x, relaxed = self.shifts(), self.incumbent.x, self.incumbent.relaxed
        if x is None or relaxed is None:
            return shifts
        differs = np.abs(x - relaxed)[self.columns] > tuning.RINS_DIFFERENCE
        return np.where(differs, self.window() - 1, shifts)
