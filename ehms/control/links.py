"""Finds the installed drivers, builds those that a site names, and sends through them."""

from collections.abc import Callable, Mapping
from importlib.metadata import entry_points

from ehms.errors import InputError, suggest
from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Inbound, Outbound
from ehms.series.clock import Instant
from ehms.site.site import Site
from ehms.sitefile.validation import validate
from ehms.spec.base import Spec


def driver_names() -> list[str]:
    return sorted(entry_points(group="ehms.drivers").names)


def driver_type(name: str) -> type[Driver]:
    try:
        loaded: type[Driver] = entry_points(group="ehms.drivers")[name].load()
    except ImportError as error:
        raise InputError(f"the driver '{name}' lacks a package ({error}); install ehms[{name}]") from None
    return loaded


def driver_settings(site: Site) -> dict[str, Spec]:
    """Each driver's part of the site file, checked by that driver's own spec."""
    settings = {}
    for name, written in site.spec.drivers.items():
        if name not in driver_names():
            cause = f"no such driver is installed{suggest(name, driver_names())}"
            raise InputError(site.document.describe(("drivers", name), cause))
        settings[name] = validate(
            driver_type(name).settings_type, written or {}, site.document, ("drivers", name)
        )
    return settings


def make_drivers(
    site: Site,
    now: Callable[[], Instant],
    deliver: Callable[[Inbound], None],
    listens_only: bool = False,
    durable: bool = False,
) -> dict[str, Driver]:
    setpoints = {
        (asset.name, name): signal for asset in site.commanded for name, signal in asset.setpoints.items()
    }
    topics, drivers = (*site.topics, "override"), {}
    context = DriverContext(
        site.name,
        site.zone,
        now,
        deliver,
        topics,
        site.folder,
        site.signals(),
        setpoints,
        site.currency,
        min(rule.stale_after or 0 for rule in site.signal_rules().values()),
        site.control.mode == "control",
        listens_only,
        durable,
    )
    for name, settings in driver_settings(site).items():
        try:
            drivers[name] = driver_type(name)(settings, context)
        except InputError as error:
            raise InputError(
                site.document.describe(("drivers", name, *getattr(error, "path", ())), str(error))
            ) from None
    return drivers


def broadcast(drivers: Mapping[str, Driver], message: Outbound) -> bool:
    """Offer a message to every driver. True if at least one has sent it."""
    return sum(driver.send(message) for driver in drivers.values()) > 0
