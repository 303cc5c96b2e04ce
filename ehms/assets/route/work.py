"""What an order on one unit, or a changeover, draws, takes and makes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING, Steps

Amounts: TypeAlias = tuple[tuple[str, float], ...]
"""By the name of a store or a crew."""


@dataclass(frozen=True)
class Share:
    """An amount per job, plus one per unit of the order's size, plus one per hour of work."""

    fixed: float = 0.0
    per_size: float = 0.0
    per_hour: float = 0.0
    is_continuous: bool = False
    """Whether the first two flow evenly during the work. If not, they change hands as one lot."""

    def of(self, size: float) -> float:
        return self.fixed + self.per_size * size


@dataclass(frozen=True)
class Materials:
    takes: Mapping[str, Share] = field(default_factory=dict)
    makes: Mapping[str, Share] = field(default_factory=dict)


def lots(shares: Mapping[str, Share], size: float) -> Amounts:
    amounts = ((store, share.of(size)) for store, share in shares.items() if not share.is_continuous)
    return tuple((store, amount) for store, amount in amounts if amount)


def rates(shares: Mapping[str, Share], size: float, seconds: float) -> Amounts:
    flows = (
        (store, share.per_hour + (share.of(size) * HOUR / seconds if share.is_continuous and seconds else 0))
        for store, share in shares.items()
    )
    return tuple((store, flow) for store, flow in flows if flow)


@dataclass(frozen=True)
class Work:
    seconds: float = 0.0
    kw: float = 0.0
    removed: Amounts = ()
    added: Amounts = ()
    """The lots at its start, and those at its end."""
    taken: Amounts = ()
    made: Amounts = ()
    """The flows, per hour of work."""
    crew: Amounts = ()
    cost: float = 0.0
    product: str | None = None
    """What the unit must be set up for."""


class Profile:
    """Pieces of work that follow each other without a break, from each value of progress to the next."""

    def __init__(self, works: Sequence[Work], progress: Array, standby_kw: float) -> None:
        size, begins = len(progress) - 1, 0.0
        self.kwh = np.zeros(size)
        """Beyond the standby energy."""
        self.taken: dict[str, Array] = defaultdict(lambda: np.zeros(size))
        self.made: dict[str, Array] = defaultdict(lambda: np.zeros(size))
        """These two are amounts, and not flows."""
        self.people: dict[str, Array] = {}
        for work in works:
            # The progress is negative if the plant reports more work left than was expected in all.
            hours = np.diff(np.clip(progress, begins or -np.inf, begins + work.seconds)) / HOUR
            self.kwh += (work.kw - standby_kw) * hours
            for amounts, flows in ((self.taken, work.taken), (self.made, work.made)):
                for store, flow in flows:
                    amounts[store] += flow * hours
            for crew, people in work.crew:
                self.people[crew] = np.maximum(self.people.get(crew, 0), people * (hours > ROUNDING / HOUR))
            begins += work.seconds


def amounts_in_turn(works: Sequence[Work], steps: Steps) -> dict[str, Array]:
    """Per store or crew: the lot at the start, the amount in each step of work, and the lot at the end."""
    length = steps.count(sum(work.seconds for work in works))
    amounts: dict[str, Array] = defaultdict(lambda: np.zeros(length + 2))
    profile = Profile(works, steps.seconds * np.arange(length + 1), 0.0)
    for name, per_step in (*profile.taken.items(), *profile.made.items(), *profile.people.items()):
        amounts[name][1:-1] += per_step
    for index, ends in ((0, works[0].removed), (-1, works[-1].added)):
        for store, amount in ends:
            amounts[store][index] += amount
    return dict(amounts)
