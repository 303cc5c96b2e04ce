"""Checks setpoints against the physics alone. Nothing here knows how they were found."""

from collections.abc import Iterator, Mapping

import numpy as np

from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.errors import NoResultError
from ehms.plugin.asset import Stage
from ehms.plugin.capabilities import Audited, Electrical
from ehms.series.clock import iso
from ehms.site.site import Site

# A share of a rating. It is wider than each kind's own tolerance, so the kind names the rule that is broken.
_RATING_TOLERANCE = 1e-4
# A curve's rating is taken at samples within the voltage band, and the voltage may leave that band.
_CURVE_TOLERANCE = 0.2
_USUAL_VOLTAGES = (0.9, 1.1)


class VerificationError(NoResultError):
    """A plan breaks a rule, and must not be sent."""

    result: SimulationResult | None = None


def verify(
    site: Site, snapshot: Snapshot, setpoints: Setpoints, accepted_shortfalls: Mapping[str, float]
) -> SimulationResult:
    """What the setpoints will do and cost. Raises if they break a rule, or miss more than was accepted."""
    result = None
    if not (faults := _malformed(site, snapshot, setpoints)):
        result = site.simulate(snapshot, setpoints)
        _hold_to_ratings(site, result)
        second_reading = Checks(snapshot.grid)
        for asset in site.having(Audited).values():
            asset.audit(result, second_reading)
        found = (
            fault
            for checks in (result.checks, second_reading)
            for fault in _faults(site, checks, accepted_shortfalls)
        )
        faults = list(dict.fromkeys(found))
        if not faults:
            return result
    error = VerificationError(f"the plan failed verification: {'; '.join(faults)}")
    error.result = result
    raise error


def _faults(site: Site, checks: Checks, accepted_shortfalls: Mapping[str, float]) -> Iterator[str]:
    for broken in checks.violations:
        yield f"{broken.asset} {broken.rule} at {iso(broken.time, site.zone)}"
    hours = max(float(checks.grid.hours.sum()), 1.0)
    for constraint, amount in checks.shortfall_totals.items():
        if (
            amount
            > accepted_shortfalls.get(constraint.key, 0.0) + RELATIVE_TOLERANCE * constraint.scale * hours
        ):
            yield f"{constraint.key}, by more than planned"


def _hold_to_ratings(site: Site, result: SimulationResult) -> None:
    """The model takes its bounds from the ratings, so a wrong rating would silently cut off better plans."""
    electrical = site.having(Electrical)
    for name, kw in result.loads.power.items():
        if site.assets[name].stage < Stage.FEEDER and name not in electrical:
            result.checks.break_rule(name, "draws power, but its kind is not Electrical", 0)
        elif site.assets[name].setpoints:
            least, most = electrical[name].power_range(result.snapshot)
            tolerance = _RATING_TOLERANCE * np.maximum(np.abs(least), np.abs(most)) + RELATIVE_TOLERANCE
            if name in result.loads.by_voltage:
                voltages = np.clip(result.loads.voltages[name], *_USUAL_VOLTAGES)
                kw = result.loads.by_voltage[name](voltages).real
                tolerance = tolerance + _CURVE_TOLERANCE * np.abs(most)
            outside = (kw < least - tolerance) | (kw > most + tolerance)
            result.checks.forbid(name, "draws a power outside its power_range", outside)
            if not electrical[name].generates:
                result.checks.forbid(
                    name, "feeds power in, but its kind does not set `generates`", kw < -tolerance
                )
    for rating, flows in (("most_made", result.flows.made), ("most_taken", result.flows.taken)):
        for store, flow in flows.items():
            most = sum(getattr(asset, rating).get(store, 0.0) for asset in site.assets.values())
            too_much = flow > most * (1 + _RATING_TOLERANCE) + RELATIVE_TOLERANCE
            result.checks.forbid(store, f"has a flow above the {rating} of its machines", too_much)


def _malformed(site: Site, snapshot: Snapshot, setpoints: Setpoints) -> list[str]:
    expected = {
        (asset.name, name): kind for asset in site.commanded for name, kind in asset.setpoints.items()
    }
    given = {(asset, name): values for asset, named in setpoints.items() for name, values in named.items()}
    faults = [f"{asset} has no setpoint '{name}'" for asset, name in given.keys() - expected.keys()]
    for (asset, name), signal in expected.items():
        values = given.get((asset, name))
        if values is None or values.shape != (len(snapshot.grid),) or not np.isfinite(values).all():
            faults.append(f"{asset} lacks a value of '{name}' in some step")
        elif signal.kind != "number" and (values != values.round()).any():
            faults.append(f"{asset} has a fraction for '{name}'")
        elif signal.kind == "boolean" and not np.isin(values, (0, 1)).all():
            faults.append(f"{asset} has a value of '{name}' that is neither true nor false")
    return faults
