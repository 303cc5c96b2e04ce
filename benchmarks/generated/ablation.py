"""Switches one method of the search off, to see whether it pays."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from ehms.milp.search import improvement, tuning
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch
from ehms.milp.search.lns.neighbourhoods import Neighbourhoods
from ehms.milp.search.primal_heuristic import PrimalHeuristic

Switch = AbstractContextManager[Any]
_NEIGHBOURHOODS = ("shifts", "RINS", "a window", "two windows", "some assets", "a line")


def _without_neighbourhood(name: str) -> Switch:
    every = vars(Neighbourhoods)["rankings"].fget
    others = property(lambda self: {key: ranking for key, ranking in every(self).items() if key != name})
    return patch.object(Neighbourhoods, "rankings", others)


METHODS: dict[str, Callable[[], Switch]] = {
    "diving": lambda: patch.object(PrimalHeuristic, "dive"),
    "construction": lambda: patch.object(PrimalHeuristic, "construct"),
    "LNS": lambda: patch.object(LargeNeighbourhoodSearch, "has_neighbourhoods", False),
    "peaks": lambda: patch.object(improvement, "raised_peaks", lambda *_: np.zeros(0)),
    "diving on routes": lambda: patch.object(PrimalHeuristic, "dive_through_routes"),
    "branch and bound": lambda: patch.object(tuning, "HEAD_START_SECONDS", math.inf),
    **{name: partial(_without_neighbourhood, name) for name in _NEIGHBOURHOODS},
}


def without(method: str | None) -> Switch:
    return METHODS[method]() if method else nullcontext()
