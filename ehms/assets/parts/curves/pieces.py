"""Where to cut a curve into straight pieces, and how far these are from it."""

import numpy as np

from ehms.assets.parts.curves.physics import PowerCurves
from ehms.series.grid import Array

_MOST_PIECES = 128
_PROBES = np.linspace(0, 1, 9)


def chord_errors(curves: PowerCurves, cuts: Array) -> Array:
    """For each piece, the furthest that its chord is from the active power, at any planned voltage."""
    shares = cuts[:-1, None] + np.diff(cuts)[:, None] * _PROBES
    kw = curves.active(curves.thriftiest(shares, np.unique(curves.voltages)[:, None, None]))
    chords = kw[..., :1] + (kw[..., -1:] - kw[..., :1]) * _PROBES
    return np.asarray(np.abs(chords - kw).max(axis=(0, 2)))


def cut(curves: PowerCurves, error: float) -> Array:
    """Shares at which to cut, so that no chord is further off than `error` times the highest power."""
    corners = curves.corners
    if len(corners) == 1:
        return corners
    probes = np.linspace(corners[0], 1, 65)
    allowed = error * curves.active(curves.thriftiest(probes, curves.nominal_voltage)).max() + 1e-12
    bends = any(dict(monomial).get("q", 0) > 1 for monomial in curves.reactive.polynomial.terms)
    cuts = np.union1d(corners, np.linspace(corners[0], 1, 5)) if bends else corners
    while len(cuts) <= _MOST_PIECES and ((errors := chord_errors(curves, cuts)) > allowed).any():
        # A chord's error falls with the square of its length.
        parts = np.clip(np.ceil(np.sqrt(errors / allowed)), 1, 32).astype(int)
        finer = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(cuts, cuts[1:], parts, strict=False)]
        cuts = np.concatenate([*finer, cuts[-1:]])
    return cuts
