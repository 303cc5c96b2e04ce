"""The checks that a site should pass before the service controls it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ehms.assets.meter.physics import METER
from ehms.control.inputs.estimator import Estimator
from ehms.control.links import make_drivers
from ehms.errors import InputError
from ehms.plugin.capabilities import Electrical
from ehms.plugin.messages import Key, Reading
from ehms.series.clock import Instant
from ehms.service.listening import Heard
from ehms.site.site import Site

_POWER = (METER, "power")
# The meter agrees with the loads if it is within this share of the larger of the two, or within this power.
_TOLERANCE = 0.1
_TOLERANCE_KW = 1.0
_MOST_NAMES = 5


@dataclass(frozen=True)
class Check:
    check: str
    ok: bool | None
    """None if it could not be told."""
    detail: str


def go_live_list(site: Site, heard: Heard, good: set[Key]) -> list[Check]:
    """`good` are the signals whose reading the service would use."""
    readings = {key: heard.readings[key] for key in good}
    earlier = [
        readings | {key: reading for key, reading in then.items() if key in good and reading.good}
        for then in heard.earlier
    ]
    return [
        check_signals(site, heard.links, good),
        check_meter(site, readings, time.time(), earlier),
        *check_export(site, heard),
        check_guard(site),
        *check_brokers(site),
    ]


def check_signals(site: Site, links: Mapping[str, bool], good: set[Key]) -> Check:
    required = [key for key, signal in site.signals().items() if signal.required]
    lacking = [key for key in required if key not in good]
    parts = [f"{len(required) - len(lacking)} of {len(required)} required signals are heard"]
    if lacking:
        more = f" and {len(lacking) - _MOST_NAMES} more" if len(lacking) > _MOST_NAMES else ""
        parts.append(f"lacking: {', '.join(map('/'.join, lacking[:_MOST_NAMES]))}{more}")
    parts += [f"no connection to {peer}" for peer, connected in links.items() if not connected]
    return Check("signals", not lacking and all(links.values()), "; ".join(parts))


def check_meter(
    site: Site, readings: Mapping[Key, Reading], now: Instant, earlier: Sequence[Mapping[Key, Reading]] = ()
) -> Check:
    """A slow meter may still show the loads of the `earlier` readings, or a mean of them."""
    if _POWER not in readings or not math.isfinite(meter_kw := readings[_POWER].value):
        return Check(
            "meter", None, "its power is not known; a slow meter or a coarse counter needs --wait 130 or more"
        )
    if any(signal.required and key not in readings for key, signal in site.signals().items()):
        return Check(
            "meter", None, f"it reads {meter_kw:,.1f} kW; the loads are not known while signals lack"
        )
    try:
        loads_kw = _sum_of_loads(site, readings, now)
    except InputError as error:
        return Check("meter", None, f"it reads {meter_kw:,.1f} kW; the loads are not known: {error}")
    both = f"it reads {meter_kw:,.1f} kW, and the loads add up to {loads_kw:,.1f} kW"
    if max(abs(meter_kw), abs(loads_kw)) <= _TOLERANCE_KW:
        return Check("meter", None, f"{both}; check again while machines run")
    if math.isclose(meter_kw, loads_kw, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE_KW):
        return Check("meter", True, both)
    sums = [loads_kw, *(_sum_of_loads(site, then, now) for then in earlier)]
    nearest_kw = min(max(meter_kw, min(sums)), max(sums))
    if math.isclose(meter_kw, nearest_kw, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE_KW):
        return Check("meter", None, f"{both}, but they changed meanwhile; check again while they are steady")
    return Check("meter", False, f"{both}; {_likely_cause(meter_kw, loads_kw)}")


def _sum_of_loads(site: Site, readings: Mapping[Key, Reading], now: Instant) -> float:
    """The kW that the site file gives for the reported states, worked out as the service does."""
    estimator = Estimator(site, now, {}, {})
    for reading in readings.values():
        estimator.take(replace(reading, time=now), now)
    estimator.advance(now, {})
    result = estimator.advance(now + 1, {})
    assert result is not None
    return float(sum(power[0] for power in result.loads.power.values()))


def _likely_cause(meter_kw: float, loads_kw: float) -> str:
    if abs(loads_kw) > _TOLERANCE_KW:
        ratio = meter_kw / loads_kw
        if -2 < ratio < -0.5:
            return "check the meter's sign: power that is bought is positive"
        if not 1 / 300 < abs(ratio) < 300:
            return "check the meter's unit and scaling"
    if meter_kw > loads_kw:
        return "a load is missing from the site file, or a machine draws more than it says"
    return "a generator is missing from the site file, or a machine draws less than it says"


def check_export(site: Site, heard: Heard) -> list[Check]:
    feeding = [name for name, asset in site.having(Electrical).items() if asset.generates]
    if not (feeding and heard.is_counted) or (METER, "export_energy") in heard.readings:
        return []
    detail = f"{', '.join(feeding[:_MOST_NAMES])} can feed power in, and grid/energy alone shows no export"
    return [Check("export", False, f"{detail}; also send grid/export_energy or grid/power")]


def check_guard(site: Site) -> Check:
    if shed := site.spec.guard.shed:
        return Check("guard", True, f"it may shed {', '.join(shed)}")
    return Check(
        "guard", False, "not set, so nothing holds a limit or the peak between plans; list guard.shed"
    )


def check_brokers(site: Site) -> list[Check]:
    checks = []
    for driver in make_drivers(site, time.time, lambda _: None, listens_only=True).values():
        try:
            is_open = driver.admits_anyone()
        except OSError as error:
            checks.append(Check("broker", None, f"{driver.peer} could not be tried: {error}"))
            continue
        if is_open:
            detail = "is open to anyone: it needs no password; set allow_anonymous false, and an access list"
            checks.append(Check("broker", False, f"{driver.peer} {detail}"))
        elif is_open is not None:
            checks.append(Check("broker", True, f"{driver.peer} refuses a client without credentials"))
    return checks
