"""Which stores the look-ahead can set targets for."""

from dataclasses import replace

from ehms.plugin.capabilities import Electrical, HoldsStock, Resource, Switchable
from ehms.series.clock import HOUR
from ehms.site.site import Site


def without_timed_rules(site: Site) -> Site:
    """A relaxation hardly feels a rule on the times of starts, and without them it can take longer steps."""
    kept = {
        name: asset
        for name, asset in site.assets.items()
        if not asset.counts_steps or asset.setpoints or isinstance(asset, Electrical)
    }
    return replace(site, assets=kept)


def rough_step(site: Site) -> float:
    counts_steps = any(asset.counts_steps for asset in site.assets.values())
    return site.control.step if counts_steps else max(site.control.step, HOUR)


def in_lots(site: Site) -> set[str]:
    """The stores of batches and the like. A relaxation runs parts of those, so its levels would mislead."""
    discrete = (asset for asset in site.assets.values() if asset.counts_steps)
    return {store for asset in discrete for store in (*asset.most_made, *asset.most_taken)}


def draws_in_lots(site: Site) -> bool:
    """Whether the relaxation's peak is one that no real plan comes near."""
    return any(asset.counts_steps for asset in site.having(Electrical).values())


def _steerable(site: Site) -> set[str]:
    """The stores whose closing level or output is for the look-ahead to choose."""
    stocks = {name for name, asset in site.having(HoldsStock).items() if asset.ends_freely}
    return stocks | {name for name, asset in site.having(Resource).items() if asset.has_dues}


def can_look_ahead(site: Site) -> bool:
    return bool(_steerable(site) - in_lots(site)) or not any(a.counts_steps for a in site.assets.values())


def beyond_look_ahead(site: Site) -> list[str]:
    """The stores that it cannot help, so each plan ends at their initial level, or keeps an even pace."""
    return sorted(_steerable(site) & in_lots(site))


def filled_unasked(site: Site) -> set[str]:
    """The stores that are filled by a machine which runs by schedule, or for another product."""
    machines = site.having(Switchable).values()
    return {store for m in machines if m.is_scheduled or len(m.most_made) > 1 for store in m.most_made}
