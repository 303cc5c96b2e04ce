"""Keeps like machines from taking turns for no reason. To the solver they are all the same."""

import json
from collections import defaultdict

import numpy as np

from ehms.assets.process.physics import Process
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.site.site import Site


def without_symmetric_swaps(site: Site, snapshot: Snapshot, setpoints: Setpoints) -> Setpoints:
    """Where one stops as its twin starts, the first goes on, and they swap the rest of their plans."""
    setpoints = dict(setpoints)
    for symmetric in _symmetric_groups(site, snapshot):
        told = {
            key: np.array([setpoints[own.name][key] for own in symmetric]) for key in symmetric[0].setpoints
        }
        before = np.array([own.state(snapshot).on for own in symmetric])
        for step in range(len(snapshot.grid)):
            on = told["on"][:, step] > 0.5
            for pair in zip(np.flatnonzero(before & ~on), np.flatnonzero(on & ~before), strict=False):
                for values in told.values():
                    values[list(pair), step:] = values[list(pair[::-1]), step:]
            before = told["on"][:, step] > 0.5
        for row, own in enumerate(symmetric):
            setpoints[own.name] = {key: values[row] for key, values in told.items()}
    return setpoints


def _symmetric_groups(site: Site, snapshot: Snapshot) -> list[list[Process]]:
    """Processes that are written alike, and that no other rule tells apart."""
    alike, apart = defaultdict(list), {own.asset for own in snapshot.overrides}
    for asset in site.commanded:
        if isinstance(asset, Process) and asset.name not in apart:
            rules = asset.switching
            is_free = not (asset.is_linked or rules.max_run or rules.start_cost)
            if is_free and (written := site.document.data.get(str(asset.place[0]), {}).get(asset.name)):
                alike[asset.offers_reserve, json.dumps(written, sort_keys=True)].append(asset)
    return [symmetric for symmetric in alike.values() if len(symmetric) > 1]
