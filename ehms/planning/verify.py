"""Checks setpoints against the physics alone. Nothing here knows how they were found."""

from collections.abc import Iterator, Mapping

import numpy as np

from ehms.domain.result import RELATIVE_TOLERANCE, Ledger
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.errors import NoResultError
from ehms.plugin.asset import Stage
from ehms.plugin.capabilities import Audited
from ehms.series.clock import iso
from ehms.site.site import Site

# A share of a rating. It is wider than each kind's own tolerance, so the kind names the rule that is broken.
_RATING_TOLERANCE = 1e-4
# A curve's rating is taken at samples within the voltage band, and the voltage may leave that band.
_CURVE_TOLERANCE, _USUAL_VOLTAGES = 0.2, (0.9, 1.1)


class VerificationError(NoResultError):
    """A plan breaks a rule, and must not be sent."""

    ledger: Ledger | None = None


def verify(
    site: Site, snapshot: Snapshot, setpoints: Setpoints, accepted_misses: Mapping[str, float]
) -> Ledger:
    """What the setpoints will do and cost. Raises if they break a rule, or miss more than was accepted."""
    ledger = None
    if not (faults := _malformed(site, snapshot, setpoints)):
        ledger = site.replay(snapshot, setpoints)
        _hold_to_ratings(site, ledger)
        second_reading = Ledger(snapshot, setpoints)
        for asset in site.assets.values():
            if isinstance(asset, Audited):
                asset.audit(ledger, second_reading)
        found = (
            fault for checks in (ledger, second_reading) for fault in _faults(site, checks, accepted_misses)
        )
        faults = list(dict.fromkeys(found))
        if not faults:
            return ledger
    error = VerificationError(f"the plan failed verification: {'; '.join(faults)}")
    error.ledger = ledger
    raise error


def _faults(site: Site, checks: Ledger, accepted_misses: Mapping[str, float]) -> Iterator[str]:
    for broken in checks.violations:
        yield f"{broken.asset} {broken.rule} at {iso(broken.time, site.zone)}"
    hours = max(float(checks.grid.hours.sum()), 1.0)
    for wish, amount in checks.missed_in_all.items():
        if amount > accepted_misses.get(wish.key, 0.0) + RELATIVE_TOLERANCE * wish.scale * hours:
            yield f"{wish.key}, by more than planned"


def _hold_to_ratings(site: Site, ledger: Ledger) -> None:
    """The model takes its bounds from the ratings, so a wrong rating would silently cut off better plans."""
    electrical = site.electrical
    for name, kw in ledger.power.items():
        if site.assets[name].stage < Stage.FEEDER and name not in electrical:
            ledger.break_rule(name, "draws power, but its kind is not Electrical", 0)
        elif site.assets[name].setpoints:
            least, most = electrical[name].power_range(ledger.snapshot)
            tolerance = _RATING_TOLERANCE * np.maximum(np.abs(least), np.abs(most)) + RELATIVE_TOLERANCE
            if name in ledger.by_voltage:
                kw = ledger.by_voltage[name](np.clip(ledger.voltages[name], *_USUAL_VOLTAGES)).real
                tolerance = tolerance + _CURVE_TOLERANCE * np.abs(most)
            outside = (kw < least - tolerance) | (kw > most + tolerance)
            ledger.forbid(name, "draws a power outside its power_range", outside)
            if not electrical[name].generates:
                ledger.forbid(name, "feeds power in, but its kind does not set `generates`", kw < -tolerance)
    for rating, flows in (("most_made", ledger.made), ("most_taken", ledger.taken)):
        for store, flow in flows.items():
            most = sum(getattr(asset, rating).get(store, 0.0) for asset in site.assets.values())
            too_much = flow > most * (1 + _RATING_TOLERANCE) + RELATIVE_TOLERANCE
            ledger.forbid(store, f"has a flow above the {rating} of its machines", too_much)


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
