"""Sparse matrices that state rules over time without a loop over the steps."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.series.grid import Array


def sums(first: Array, after: Array, columns: int) -> Any:
    """The sparse matrix whose row i adds up the entries from first[i] to just before after[i]."""
    counts = np.maximum(after - first, 0)
    pointers = np.concatenate([[0], np.cumsum(counts)])
    indices = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], counts)
    return sp.csr_array((np.ones(len(indices)), indices, pointers), shape=(len(first), columns))


def delayed(steps: int, lag: int, weights: Array | None = None) -> Any:
    """The sparse matrix that delays by `lag` steps, and spreads over further steps by `weights`."""
    spread = (np.ones(1) if weights is None else weights)[: max(steps - lag, 0)]
    if not len(spread):
        return sp.csr_array((steps, steps))
    return sp.diags_array(
        list(spread), offsets=-lag - np.arange(len(spread)), shape=(steps, steps), format="csr"
    )
