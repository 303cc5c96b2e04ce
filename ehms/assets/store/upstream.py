"""Finds the stores that an uncontrolled inflow passes through on its way out of the plant."""

from collections.abc import Mapping

from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Resource


def fills_by_itself(store: str, assets: Mapping[str, Asset]) -> bool:
    """Whether all that it gets comes from an `inflow`, its own or one further upstream."""
    with_inflow = {name for name, asset in assets.items() if "inflow" in asset.inputs}
    if not with_inflow:
        return False
    # A store that nothing fills holds an additive, and one that cannot store is a utility such as heat.
    filled = with_inflow.union(*(asset.most_made for asset in assets.values()))
    carrying = {name for name in filled if isinstance(asset := assets[name], Resource) and asset.is_storable}
    upstream, waiting = {store}, [store]
    while waiting:
        name = waiting.pop()
        for maker in (asset for asset in assets.values() if name in asset.most_made):
            if not (sources := carrying & maker.most_taken.keys()):
                return False
            waiting += sources - upstream
            upstream |= sources
    return bool(upstream & with_inflow)
