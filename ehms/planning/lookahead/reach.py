"""Which stores the look-ahead can set targets for."""

from dataclasses import replace

import numpy as np

from ehms.plugin.capabilities import (
    CapsPower,
    Electrical,
    HoldsStock,
    KeepsHours,
    Resource,
    Switchable,
    WorksInLots,
)
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.grid import TimeGrid
from ehms.site.site import Site

_WEEK_DAYS = 7


def without_timed_rules(site: Site) -> Site:
    """A relaxation hardly feels a rule on the times of starts, and without them it can take longer steps."""
    kept = {
        name: asset
        for name, asset in site.assets.items()
        if not asset.counts_steps or asset.setpoints or isinstance(asset, Electrical)
    }
    return replace(site, assets=kept)


def timed_rules(site: Site) -> list[str]:
    """The rules that the look-ahead leaves out, where it has a stock or an amount to steer."""
    return sorted(site.assets.keys() - without_timed_rules(site).assets.keys()) if _steerable(site) else []


def look_beyond(site: Site, now: Instant) -> float:
    """Seconds. Unless the site file says how far, it takes in a whole week if the days of that differ.

    A weekend can need days of preparing. In steps shorter than an hour, a week would take too long.
    """
    control = site.control
    if "look_beyond" in control.model_fields_set or rough_step(without_timed_rules(site)) < HOUR:
        return control.look_beyond
    days = TimeGrid(floor_to(now, DAY, site.zone) + DAY * np.arange(_WEEK_DAYS + 1))
    hours = [asset.working_hours(days) for asset in site.having(KeepsHours).values()]
    for cap in site.having(CapsPower).values():
        spans = cap.capped_below(np.inf, days.start, days.end)
        hours.append(sum((days.hours_within(*span) for span in spans), np.zeros(len(days))))
    has_weekend = any(np.ptp(daily) > 1 for daily in hours)  # a change of the clocks moves one hour
    return max(control.look_beyond, has_weekend * (_WEEK_DAYS * DAY - control.horizon))


def rough_step(site: Site) -> float:
    counts_steps = any(asset.counts_steps for asset in site.assets.values())
    return site.control.step if counts_steps else max(site.control.step, HOUR)


def in_lots(site: Site) -> set[str]:
    """The stores of batches and the like. A relaxation runs parts of those, so its levels are no targets."""
    discrete = (asset for asset in site.assets.values() if asset.counts_steps)
    return {store for asset in discrete for store in (*asset.most_made, *asset.most_taken)}


def lot_taken(site: Site, store: str) -> float:
    """What batches take from a store if each unit starts one."""
    rates = (asset.most_taken.get(store, 0.0) for asset in site.having(WorksInLots).values())
    return sum(rates) * site.control.step / HOUR


def draws_in_lots(site: Site) -> bool:
    """Whether the relaxation's peak is one that no real plan comes near."""
    return any(asset.counts_steps for asset in site.having(Electrical).values())


def _steerable(site: Site) -> set[str]:
    """The stores whose closing level or output is for the look-ahead to choose."""
    stocks = {name for name, asset in site.having(HoldsStock).items() if asset.ends_freely}
    return stocks | {name for name, asset in site.having(Resource).items() if asset.has_dues}


def can_look_ahead(site: Site) -> bool:
    return bool(_steerable(site)) or not any(a.counts_steps for a in site.assets.values())


def beyond_look_ahead(site: Site) -> list[str]:
    """The stores for which it sets only floors and ceilings, so that no work moves between days by price."""
    return sorted(_steerable(site) & in_lots(site))


def filled_unasked(site: Site) -> set[str]:
    """The stores that are filled by a machine which runs by schedule, or for another product."""
    machines = site.having(Switchable).values()
    return {store for m in machines if m.is_scheduled or len(m.most_made) > 1 for store in m.most_made}
