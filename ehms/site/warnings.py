"""Things in a valid site that are probably not meant."""

from ehms.assets.carrier.physics import Carrier
from ehms.assets.store.physics import Store
from ehms.assets.store.production import Due
from ehms.series.clock import Instant
from ehms.site.site import Site


def warnings(site: Site, now: Instant) -> list[str]:
    found = list(site.notes)
    for store in site.assets.values():
        if not isinstance(store, Store):
            continue
        drawn = store.most_out or store.has_demand
        cause = None
        if not drawn and not store.most_in:
            cause = "nothing takes from it or makes it"
        elif isinstance(store, Carrier) and not store.most_in and not store.unlimited:
            cause = "nothing makes it; if it is bought, give its 'price'"
        elif not store.most_in and not store.unlimited and not store.initial:
            cause = "starts empty and nothing fills it; for a source, write 'unlimited: true'"
        elif (
            not drawn
            and not store.vents
            and store.capacity is not None
            and (store.production or store.holds_nothing())
        ):
            cause = "nothing takes from it, so it blocks whatever makes it once it is full"
        if cause:
            found.append(site.document.describe(store.place, cause))
        for index, due in enumerate(store.production):
            if isinstance(due, Due) and due.deadline <= now:
                path = ("stores", store.name, "produce", index)
                found.append(
                    site.document.describe(path, "its deadline has passed, so nothing is made for it")
                )
    return found
