"""The site's physics, bent by a plant's imperfections.

These travel beside the setpoints, under the names below, so that a trace holds them and a run can be
simulated again. Each is zero, or absent, for an ideal plant.
"""

from functools import partial

from ehms.assets.meter.physics import METER, UNLISTED
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Resource
from ehms.site.site import Site

# The share of its stated flows that an asset lacks, and the share of its stated power that it adds.
LOST_FLOW, EXTRA_POWER = "lost_flow", "extra_power"
# Whether a machine has taken a start command and does not run yet.
STARTING = "run_up"
# Whether a machine has tripped or is in local mode, so that the service does not answer for what it does.
OUTAGE = "outage"


def advance_truly(site: Site, snapshot: Snapshot, setpoints: Setpoints) -> SimulationResult:
    return site.advance(snapshot, setpoints, partial(_simulate, site))


def _simulate(site: Site, asset: Asset, result: SimulationResult) -> None:
    given, flows = result.setpoints.get(asset.name, {}), result.flows
    before = [
        (totals, store, totals[store].copy())
        for totals, stores in ((flows.made, asset.most_made), (flows.taken, asset.most_taken))
        for store in stores
        if LOST_FLOW in given and isinstance(site.assets[store], Resource)
    ]
    asset.simulate(result)
    for totals, store, of_others in before:
        totals[store] -= (totals[store] - of_others) * given[LOST_FLOW]
    outputs = result.report.outputs.get(asset.name, {})
    for signal, lost in (("rate", LOST_FLOW), ("on", STARTING)):
        if lost in given and signal in outputs:
            outputs[signal] = outputs[signal] * (1 - given[lost])
    if EXTRA_POWER in given:
        result.scale_power(asset.name, 1 + given[EXTRA_POWER])
    if asset.name == METER and UNLISTED in given:
        result.meter.grid_kw = outputs["power"] = result.meter.grid_kw + given[UNLISTED]
