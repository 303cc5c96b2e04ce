"""Things in a valid site that are probably not meant."""

from ehms.plugin.capabilities import ExplainsItself
from ehms.series.clock import Instant
from ehms.site.site import Site


def warnings(site: Site, now: Instant) -> list[str]:
    return site.notes + [
        site.document.describe((*asset.place, *path), cause)
        for asset in site.having(ExplainsItself).values()
        for path, cause in asset.warnings(now)
    ]
