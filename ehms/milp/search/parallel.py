"""Runs two solves at once. Threads suffice, as the solvers release the interpreter lock while they work."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
R = TypeVar("R")


def on_both_cores(work: Callable[[A], R], arguments: Sequence[A]) -> list[R]:
    """The results are in the order of the arguments, so they do not depend on which core was faster."""
    with ThreadPoolExecutor(2) as cores:
        return list(cores.map(work, arguments))
