"""From samples to curves and ratios: which samples count, which variables, and what to warn of."""

from dataclasses import dataclass, field

import numpy as np

from ehms.errors import InputError
from ehms.fitting.curves import FEWEST_SAMPLES, FittedCurve, fit_curve, grid_over, highest_power, unexplained
from ehms.fitting.ratios import Ratio, first_coefficient, outliers, per
from ehms.fitting.samples import VOLTAGE, Measured, Samples
from ehms.series.grid import Array

# A rate below this share of the usual one is a meter's noise at standstill.
_IDLE = 0.02
# The standard deviation below which a variable is steady: in pu, or as a share of its mean.
_STEADY_VOLTAGE, _STEADY = 0.002, 0.015
# A variable is collinear with the others if they leave less than this share of its spread unexplained.
_INDEPENDENT_SHARE = 0.1
_POOR_FIT = 0.1


@dataclass(eq=False)
class Fit:
    source: str
    main: str | None
    variables: dict[str, Measured]
    """Only the samples that count; likewise `powers`."""
    powers: dict[str, Measured]
    samples: int
    samples_off: int
    notes: list[str]
    standby_kw: float | None = None
    curves: dict[str, FittedCurve] = field(default_factory=dict)
    ratios: list[Ratio] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def values(self) -> dict[str, Array]:
        return {name: variable.values for name, variable in self.variables.items()}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (float(values.min()), float(values.max())) for name, values in self.values.items()}

    def add_ratio(self, ratio: Ratio) -> None:
        if ratio.usable:
            self.ratios.append(ratio)
        else:
            self.warnings.append(f"{ratio.side} {ratio.store}: {ratio} is not clearly above zero; left out")


def fit_samples(samples: Samples) -> Fit:
    notes = list(samples.notes)
    running, off = _running_and_off(samples, notes)
    if running.sum() < FEWEST_SAMPLES:
        raise InputError(
            f"{samples.source}: too few samples: {running.sum()} of {len(running)} are complete and were"
            f" taken while running, but at least {FEWEST_SAMPLES} are needed"
        )

    def kept(columns: dict[str, Measured]) -> dict[str, Measured]:
        return {name: Measured(column.values[running], column.unit) for name, column in columns.items()}

    variables, powers = kept(samples.variables), kept(samples.powers)
    fit = Fit(samples.source, samples.main, variables, powers, int(running.sum()), int(off.sum()), notes)
    varying = _varying(fit) if powers else {}
    for key in powers:
        _add_curve(fit, key, varying)
    if "power" in powers and len(standby := _known(samples.powers["power"].values[off])):
        fit.standby_kw = max(float(standby.mean()), 0.0)
        if fit.standby_kw > 0.5 * np.nanmean(powers["power"].values):
            fit.warnings.append("the power while off is over half that while on; is 'on' the right signal?")
    _add_ratios(fit, samples, running)
    return fit


def _known(values: Array) -> Array:
    return np.asarray(values[~np.isnan(values)])


def _running_and_off(samples: Samples, notes: list[str]) -> tuple[Array, Array]:
    count = len(next(iter([*samples.powers.values(), *samples.flows.values()])).values)
    on = np.ones(count) if samples.on is None else samples.on
    running, off = on == 1, on == 0
    if samples.main == "rate" and len(known := _known(rate := samples.variables["rate"].values)):
        moving = known[known > _IDLE * known.max()]
        idle = rate <= _IDLE * (np.median(moving) if len(moving) else 0)
        if samples.on is None and idle.any():
            off = idle
            notes.append(f"without 'on', the {idle.sum()} samples at a rate near zero count as off")
        elif (starting := running & idle).any():
            notes.append(f"left out {starting.sum()} samples that are on at a rate near zero")
        running = running & ~idle
    incomplete = np.isnan(on)
    for variable in samples.variables.values():
        incomplete |= running & np.isnan(variable.values)
    if incomplete.any():
        notes.append(f"left out {incomplete.sum()} samples in which a value is missing")
    return running & ~incomplete, off


def _varying(fit: Fit) -> dict[str, Array]:
    """The variables whose effect the samples can show."""
    varying: dict[str, Array] = {}
    for name, values in fit.values.items():
        steady = _STEADY_VOLTAGE if name == VOLTAGE else _STEADY * abs(values.mean())
        if values.std() <= steady:
            where = f"{values.mean():.4g} {fit.variables[name].unit}".strip()
            fit.warnings.append(f"{name} barely varies and is dropped: the fit holds only near {where}")
        elif unexplained(values, list(varying.values())) < _INDEPENDENT_SHARE * values.std():
            fit.warnings.append(
                f"{name} moves with {' and '.join(varying)}, so its own effect cannot be told apart;"
                " it is dropped. Vary it on its own to measure it"
            )
        else:
            varying[name] = values
            if highest_power(values) == 1 and name != VOLTAGE:
                fit.warnings.append(f"{name} was measured at two points only; a bend between them is unseen")
    return varying


def _add_curve(fit: Fit, key: str, varying: dict[str, Array]) -> None:
    unit, known = fit.powers[key].unit, ~np.isnan(fit.powers[key].values)
    measured = fit.powers[key].values[known]
    if len(measured) < FEWEST_SAMPLES:
        cause = f"too few samples of {key} while running: {len(measured)}, but {FEWEST_SAMPLES} are needed"
        if key == "power" or "power" not in fit.powers:
            raise InputError(f"{fit.source}: {cause}")
        fit.warnings.append(cause)
        return
    if key == "power" and np.median(measured) <= 0:
        raise InputError(f"{fit.source}: the power is mostly zero or negative while running; check the meter")
    values = {name: column[known] for name, column in varying.items()}
    curve = fit.curves[key] = fit_curve(values, measured)
    if not known.all():
        fit.notes.append(f"{key} is missing in {np.sum(~known)} samples")
    for name, column in values.items():
        if np.ptp(column) < 0.9 * np.ptp(varying[name]):
            fit.warnings.append(f"{key} was measured only at {name} {column.min():.4g} .. {column.max():.4g}")
        if name not in curve.polynomial.variables:
            fit.notes.append(f"{key} shows no dependence on {name} above the scatter")
    if (far := outliers(measured - curve(values), measured)).any():
        worst = measured[np.abs(measured - curve(values)).argmax()]
        fit.warnings.append(
            f"{far.sum()} samples of {key} lie far from the curve and pull on it, such as {worst:g} {unit};"
            " remove them if they are faulty"
        )
    if curve.error > _POOR_FIT * np.abs(measured).mean():
        fit.warnings.append(f"{key} fits poorly; it may depend on something that was not measured")
    grid = grid_over({name: fit.ranges[name] for name in values if name in curve.polynomial.variables})
    if key == "power" and (power := curve(grid)).min() < 0:
        place = ", ".join(f"{name} {axis[power.argmin()]:.4g}" for name, axis in grid.items())
        fit.warnings.append(
            f"the curve goes negative, {power.min():.4g} kW at {place}, which a site file refuses;"
            " narrow the range"
        )


def _add_ratios(fit: Fit, samples: Samples, running: Array) -> None:
    rate = fit.variables.get("rate")
    for (side, store), flow in samples.flows.items():
        known = ~np.isnan(flow.values[running])
        measured = flow.values[running][known]
        driver = rate.values[known] if rate else np.ones(len(measured))
        found = first_coefficient(driver[:, None], measured) if len(measured) >= FEWEST_SAMPLES else None
        if found is None:
            fit.warnings.append(f"{side} {store}: too few samples while running: {len(measured)}")
            continue
        unit = per(flow.unit, rate.unit) if rate else flow.unit
        fit.add_ratio(Ratio(side, store, found[0], unit, found[1], len(measured)))
        if np.std(measured - found[0] * driver) > _POOR_FIT * np.abs(measured).mean():
            fit.warnings.append(f"{side} {store} is not well in proportion to the rate")
