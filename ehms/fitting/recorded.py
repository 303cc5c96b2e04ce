"""Fit an asset to the telemetry in the history."""

import numpy as np

from ehms.errors import InputError, suggest
from ehms.fitting.balances import add_ratios
from ehms.fitting.fit import Fit, fit_samples
from ehms.fitting.samples import VOLTAGE, Measured, Samples
from ehms.fitting.traces import Recording, Trace
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import HasRate, Resource
from ehms.series.grid import Array
from ehms.site.site import Site

# A move by this share of a signal's highest value is a change of operating point.
_JUMP = 0.1
_VOLTAGE_JUMP = 0.005
_MOST_SAMPLES = 100_000


def fit_recorded(site: Site, name: str, recording: Recording, settle: float) -> Fit:
    """`settle` is for how many seconds around a change the signals may disagree."""
    known = [*site.having(HasRate), *site.having(Resource)]
    if name not in known:
        raise InputError(f"--asset: the site has no process or store '{name}'{suggest(name, known)}")
    asset = site.assets[name]
    if len(recording.trace(name, "power")):
        fit = fit_samples(_samples(asset, recording, settle))
    else:
        fit = Fit(f"the history of '{name}'", None, {}, {}, 0, 0, [])
        fit.warnings.append(f"'{name}/power' was not recorded in that time, so there is no power curve")
    if isinstance(asset, HasRate):
        add_ratios(fit, site, asset, recording)
    if not fit.curves and not fit.ratios:
        raise InputError("\n".join([f"{fit.source}: nothing can be fitted", *fit.warnings, *fit.notes]))
    return fit


def _samples(asset: Asset, recording: Recording, settle: float) -> Samples:
    name = asset.name
    samples = Samples(f"the history of '{name}'", None, {}, {})
    main = "rate" if isinstance(asset, HasRate) else "level"
    controls = [control for control in asset.setpoints if control not in ("on", "rate")]
    wanted = {
        main: (name, main, asset.signals[main].unit if main in asset.signals else ""),
        VOLTAGE: ("feeder", "voltage", "pu"),
        **{control: (name, control, asset.setpoints[control].unit) for control in controls},
    }
    if isinstance(asset, HasRate) and not asset.rate.unit:
        del wanted[main]
    traces = {variable: recording.trace(owner, signal) for variable, (owner, signal, _) in wanted.items()}
    for variable in [variable for variable, trace in traces.items() if not len(trace)]:
        del traces[variable]
        signal = "/".join(wanted[variable][:2])
        if variable == main and not (isinstance(asset, HasRate) and asset.rate.low == asset.rate.high):
            raise InputError(f"{samples.source}: '{signal}' was not recorded in that time")
        samples.notes.append(f"'{signal}' was not recorded, so the fit is without it")
    on, power, reactive = (recording.trace(name, signal) for signal in ("on", "power", "reactive_power"))

    changes = [on.jumps(0.5), _setpoint_changes(name, recording)]
    for variable, trace in traces.items():
        changes.append(trace.jumps(_VOLTAGE_JUMP if variable == VOLTAGE else _JUMP * trace.values.max()))
        if variable not in (VOLTAGE, "level"):
            changes.append(np.r_[trace.times[:1], trace.steps(2 * settle)])
    times, unsettled = _settled_times(power, np.unique(np.concatenate(changes)), settle, recording)
    if unsettled:
        samples.notes.append(f"left out {unsettled} samples within {settle:g} s of a change")
    if len(times) > _MOST_SAMPLES:
        samples.notes.append(f"took {_MOST_SAMPLES} of {len(times)} samples, evenly spread")
        times = times[np.linspace(0, len(times) - 1, _MOST_SAMPLES).astype(int)]

    samples.main = main if main in traces else None
    samples.variables = {v: Measured(trace.at(times), wanted[v][2]) for v, trace in traces.items()}
    if VOLTAGE in traces and not 0.8 < (usual := np.median(traces[VOLTAGE].values)) < 1.2:
        raise InputError(f"{samples.source}: 'feeder/voltage' is about {usual:.4g}, but must be in pu")
    samples.powers["power"] = Measured(power.at(times), "kW")
    if len(reactive):
        samples.powers["reactive_power"] = Measured(reactive.at(times), "kvar")
    samples.on = on.at(times) if len(on) else None
    return samples


def _setpoint_changes(asset: str, recording: Recording) -> Array:
    sent = [s for s in recording.history.setpoints(recording.start, recording.end) if s["asset"] == asset]
    changed = [s for i, s in enumerate(sent) if not i or s["values"] != sent[i - 1]["values"]]
    return np.array([max(s["time"], s["valid_from"]) for s in changed], dtype=float)


def _settled_times(power: Trace, changes: Array, settle: float, recording: Recording) -> tuple[Array, int]:
    """When to read all signals, and how many samples of the power were too near a change."""
    times = power.times[power.times >= recording.start]
    if not len(times):
        return times, 0
    bounds = np.r_[-np.inf, changes, np.inf]
    span = np.searchsorted(bounds, times, "right") - 1
    settled = (times - bounds[span] >= settle) & (bounds[span + 1] - times >= settle)
    # A gateway that sends on change may be silent all through a quiet span: read that in its middle.
    silent = np.setdiff1d(np.arange(1, len(changes)), span[settled])
    halves = (bounds[silent + 1] - bounds[silent]) / 2
    middles = bounds[silent] + halves
    fresh = (halves >= settle) & (power.age(middles) <= halves + settle) & (middles >= recording.start)
    return np.sort(np.r_[times[settled], middles[fresh]]), int(np.sum(~settled))
