"""A process's ratios from the history: what its stores gained, against what each process ran."""

from itertools import pairwise

import numpy as np

from ehms.fitting.curves import FEWEST_SAMPLES
from ehms.fitting.fit import Fit
from ehms.fitting.ratios import Ratio, first_coefficient, outliers, per
from ehms.fitting.samples import Side
from ehms.fitting.traces import Recording, integrals
from ehms.plugin.capabilities import HasRate, Resource
from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.series.sources import Live
from ehms.site.site import Site

# Long enough for a level to move by more than its noise, and for lags not to matter.
_WINDOW = HOUR / 2


class _UnknownError(Exception):
    """Why the history does not give a ratio."""


def add_ratios(fit: Fit, site: Site, process: HasRate, recording: Recording) -> None:
    sides: dict[Side, dict[str, float]] = {"takes": process.most_taken, "makes": process.most_made}
    stores = site.having(Resource)
    for side, flows in sides.items():
        for name in (name for name in flows if name in stores):
            try:
                fit.add_ratio(_ratio(site, process, side, stores[name], recording, fit.notes))
            except _UnknownError as cause:
                fit.warnings.append(f"{side} {name}: {cause}")


def _ratio(
    site: Site, process: HasRate, side: Side, store: Resource, recording: Recording, notes: list[str]
) -> Ratio:
    counted = side == "makes" and len(reading := recording.trace(store.name, "made")) > 1
    if not counted:
        reading = recording.trace(store.name, "level")
    within = np.flatnonzero(reading.times >= recording.start)
    if len(within) < 2:
        raise _UnknownError(f"'{store.name}/level' was not recorded")
    picked = within[np.unique(reading.times[within] // _WINDOW, return_index=True)[1]]
    if len(picked) <= FEWEST_SAMPLES:
        raise _UnknownError(f"too few samples: the record must span {FEWEST_SAMPLES} half hours")
    edges, gains = reading.times[picked], np.diff(reading.values[picked])
    if counted:
        gains[gains < 0] = np.nan  # the totaliser was reset
    else:
        gains += _outside(store, "demand", edges, recording, notes)
        gains -= _outside(store, "inflow", edges, recording, notes)

    others = []
    for asset in site.assets.values():
        touches = store.name in asset.most_made or (store.name in asset.most_taken and not counted)
        if touches and asset is not process:
            if not isinstance(asset, HasRate):
                raise _UnknownError(f"cannot be told apart from the flow of '{asset.name}'")
            others.append(asset)
    design = np.column_stack([_run(each, store.name, edges, recording) for each in (process, *others)])
    known = ~np.isnan(design).any(axis=1) & ~np.isnan(gains)
    design, gains = design[known], gains[known] * (1 if side == "makes" else -1)
    if len(gains) < FEWEST_SAMPLES + len(others) or np.count_nonzero(design[:, 0]) < FEWEST_SAMPLES / 2:
        raise _UnknownError("too few half hours in which it ran and all flows of the store are known")
    # Deliveries, withdrawals by hand and jumps of a counter are no process's doing.
    far = outliers(gains - design @ _robust_coefficients(design, gains), gains)
    if far.any():
        notes.append(f"{side} {store.name}: left out {far.sum()} half hours that the rates do not explain")
    if (found := first_coefficient(design[~far], gains[~far])) is None:
        confounders = ", ".join(f"'{other.name}'" for other in others) or "the scatter"
        raise _UnknownError(
            f"cannot be told apart from {confounders}: they ran in step. Run them apart for a while"
        )
    flow = f"{store.unit}/h"
    unit = per(flow, process.rate.unit) if process.follows_rate(store.name) else flow
    return Ratio(side, store.name, found[0], unit, found[1], int(np.sum(~far)))


def _robust_coefficients(design: Array, gains: Array) -> Array:
    """A regression by least absolute deviations, through iteratively reweighted least squares."""
    weights, floor = np.ones(len(gains)), 1e-3 * np.median(np.abs(gains)) + 1e-9
    for _ in range(30):
        coefficients = np.linalg.lstsq(design * weights[:, None], gains * weights)[0]
        weights = np.maximum(np.abs(gains - design @ coefficients), floor) ** -0.5
    return np.asarray(coefficients)


def _run(process: HasRate, store: str, edges: Array, recording: Recording) -> Array:
    """In each window, the integral of the process's rate, or its running hours if its flow is fixed."""
    on = recording.trace(process.name, "on")
    if process.follows_rate(store):
        if len(rate := recording.trace(process.name, "rate")):
            return integrals(edges, rate, on if len(on) else None)
        if process.rate.low < process.rate.high:
            raise _UnknownError(f"'{process.name}/rate' was not recorded")
    if not len(on):
        raise _UnknownError(f"'{process.name}/on' was not recorded")
    return integrals(edges, on) * (process.rate.high if process.follows_rate(store) else 1)


def _outside(store: Resource, key: str, edges: Array, recording: Recording, notes: list[str]) -> Array:
    """The amount of its `demand` or its `inflow` in each window."""
    if (source := store.inputs.get(key)) is None:
        return np.zeros(len(edges) - 1)
    if isinstance(source, Live):
        if not len(measured := recording.trace(store.name, key)):
            raise _UnknownError(f"'{store.name}/{key}' was not recorded")
        return integrals(edges, measured) * source.to_inner_unit
    notes.append(f"the ratio for {store.name} is only as right as its '{key}' in the site file")
    series = source.series(edges[0], edges[-1])
    amounts = np.full(len(edges) - 1, np.nan)
    for index, (start, end) in enumerate(pairwise(edges)):
        parts = [
            (min(b, end) - max(a, start), value) for a, b, value in series.during(start, end).intervals()
        ]
        if sum(seconds for seconds, _ in parts) > end - start - 1:
            amounts[index] = sum(seconds * value for seconds, value in parts) / HOUR
    return amounts
