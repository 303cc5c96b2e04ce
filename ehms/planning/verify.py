"""Checks setpoints against the physics alone. Nothing here knows how they were found."""

from collections.abc import Mapping

import numpy as np

from ehms.core.ledger import RELATIVE_TOLERANCE, Ledger
from ehms.core.snapshot import Setpoints, Snapshot
from ehms.errors import NoResultError
from ehms.series.clock import iso
from ehms.site.site import Site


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
        faults = [f"{v.asset} {v.rule} at {iso(v.time, site.zone)}" for v in ledger.violations]
        hours = max(float(snapshot.grid.hours.sum()), 1.0)
        faults += [
            f"{wish.key}, by more than planned"
            for wish, amount in ledger.missed_in_all.items()
            if amount > accepted_misses.get(wish.key, 0.0) + RELATIVE_TOLERANCE * wish.scale * hours
        ]
        if not faults:
            return ledger
    error = VerificationError(f"the plan failed verification: {'; '.join(faults)}")
    error.ledger = ledger
    raise error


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
