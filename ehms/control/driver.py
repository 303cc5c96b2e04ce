"""The released import path of `ehms.plugin.driver`."""

from ehms.control.links import driver_names, driver_settings, driver_type, make_drivers
from ehms.plugin.driver import Driver, DriverContext, Relay

__all__ = [
    "Driver",
    "DriverContext",
    "Relay",
    "driver_names",
    "driver_settings",
    "driver_type",
    "make_drivers",
]
