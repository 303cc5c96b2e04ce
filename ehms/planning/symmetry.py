"""Keeps identical machines from taking turns for no reason, which costs the solver nothing."""

import json
from collections import defaultdict

import numpy as np

from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.plugin.capabilities import HasBias, LimitsGroup, Switchable
from ehms.site.site import Site


def without_symmetric_swaps(site: Site, snapshot: Snapshot, setpoints: Setpoints) -> Setpoints:
    """Where a machine stops as an identical one starts, it runs on, and they swap their remaining plans."""
    setpoints = dict(setpoints)
    for symmetric in _symmetric_groups(site, snapshot):
        stacked = {
            key: np.array([setpoints[machine.name][key] for machine in symmetric])
            for key in symmetric[0].setpoints
        }
        before = np.array([machine.is_on(snapshot) for machine in symmetric])
        for step in range(len(snapshot.grid)):
            on = stacked["on"][:, step] > 0.5
            for pair in zip(np.flatnonzero(before & ~on), np.flatnonzero(on & ~before), strict=False):
                for values in stacked.values():
                    values[list(pair), step:] = values[list(pair[::-1]), step:]
            before = stacked["on"][:, step] > 0.5
        for row, machine in enumerate(symmetric):
            setpoints[machine.name] = {key: values[row] for key, values in stacked.items()}
    return setpoints


def _symmetric_groups(site: Site, snapshot: Snapshot) -> list[list[Switchable]]:
    """Machines that the site file describes alike, and that no other rule tells apart."""
    alike, overridden = defaultdict(list), {override.asset for override in snapshot.overrides}
    providers = site.reserve.providers if site.reserve else {}
    for name, machine in site.having(Switchable).items():
        section = site.document.data.get(str(machine.place[0]), {})
        if machine.is_interchangeable and name not in overridden and name in section:
            bias = machine.bias(snapshot).model_dump() if isinstance(machine, HasBias) else None
            circuits = [group.name for group in site.having(LimitsGroup).values() if name in group.behind]
            entry = json.dumps([section[name], bias, circuits], sort_keys=True)
            alike[machine.place[0], name in providers, entry].append(machine)
    return [group for group in alike.values() if len(group) > 1]
