"""The ways in which a simulated plant differs from its site file."""

from dataclasses import dataclass
from typing import Literal

from ehms.series.clock import HOUR


@dataclass(frozen=True)
class Imperfections:
    """Times are in seconds. The defaults are those of a plant that does just what its site file says."""

    start_delay: float = 0.0
    """From a machine's start command until it runs."""
    ramp: float = 0.0
    """From then until it has reached its rate and its power."""
    makes_less: float = 0.0
    """The share by which a machine's rate and flows fall short of its setpoint."""
    draws_more: float = 0.0
    """The share by which a machine or a batch unit draws more than is stated for its setpoint."""
    level_noise: float = 0.0
    level_step: float = 0.0
    """The spread and the resolution of a level's readings, as shares of its span."""
    meter: Literal["live", "minute", "counter"] = "live"
    """The meter gives its power at any time; or once a minute that minute's mean, or only its kWh."""
    unlisted_kw: float = 0.0
    """A steady load that the site file does not list."""
    unlisted_share: float = 0.0
    """Another, which swings slowly around this share of what the site's assets can draw."""
    trips_per_day: float = 0.0
    local_per_day: float = 0.0
    """How often each machine trips, and how often an operator takes it over and leaves it as it is."""
    outage: float = HOUR / 2
    """How long either lasts."""
    reports_outages: bool = False
    """Whether machines send the signals `fault` and `local`. They refuse setpoints either way."""


IDEAL = Imperfections()
REALISTIC = Imperfections(
    start_delay=30,
    ramp=30,
    makes_less=0.1,
    draws_more=0.15,
    level_noise=0.01,
    level_step=0.01,
    unlisted_share=0.01,
    trips_per_day=1 / 60,
    local_per_day=1 / 60,
    reports_outages=True,
)
