"""Checks an operator's request against the site."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

from pydantic import AwareDatetime, Field

from ehms.domain.override import Action, Override
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError, suggest
from ehms.plugin.capabilities import HasRate, Notice, Resource, Switchable
from ehms.series.clock import DAY, Instant, iso
from ehms.series.grid import TimeGrid
from ehms.site.site import Site
from ehms.sitefile.document import Document
from ehms.sitefile.validation import validate
from ehms.spec.fields import Amount, PositiveSeconds

_LONGEST = 31 * DAY


class OverrideRequest(Notice):
    by: str = Field(min_length=1, max_length=200)
    id: str | None = Field(None, min_length=1, max_length=200)
    cancel: bool = False
    action: Action | None = None
    asset: str | None = None
    until: AwareDatetime | None = None
    duration: PositiveSeconds | None = Field(None, alias="for")
    value: Amount | None = None
    reason: str = Field("", max_length=500)


@dataclass(frozen=True)
class Cancellation:
    id: str
    by: str


def read_override(site: Site, now: Instant, body: Any) -> Override | Cancellation:
    request = validate(OverrideRequest, body, Document("", body if isinstance(body, dict) else {}))
    if request.cancel:
        if request.id is None:
            raise InputError("a cancellation needs the 'id' of the override")
        return Cancellation(request.id, request.by)
    if request.action is None or (request.until is None) == (request.duration is None):
        raise InputError("needs an 'action', and either 'until' or 'for'")
    until = request.until.timestamp() if request.until else now + (request.duration or 0)
    if not now < until <= now + _LONGEST:
        raise InputError("must end in the future, and within 31 days; for longer, change the site file")
    identity = request.id or secrets.token_hex(3)
    override = Override(identity, request.action, request.asset, until, request.by, reason=request.reason)
    return replace(override, value=_value(site, now, override, request), by_duration=not request.until)


def fitting(site: Site, action: Action) -> list[str]:
    """The assets that an action can be applied to."""
    if action == "target":
        return [name for name, store in site.having(Resource).items() if store.has_dues]
    if action == "on":
        return list(site.having(Switchable))
    return [asset.name for asset in site.commanded if asset.can_rest and action != "shadow"]


def _value(site: Site, now: Instant, override: Override, request: OverrideRequest) -> float | None:
    action, asset = override.action, site.assets.get(override.asset or "")
    if action == "shadow" and request.asset:
        raise InputError("'shadow' is for the whole site, and takes no asset")
    if action != "shadow" and request.asset not in (names := fitting(site, action)):
        cause = f"'{action}' does not apply to the {asset.kind}" if asset else "there is no asset"
        raise InputError(f"{cause} '{request.asset or ''}'{suggest(request.asset, names)}")
    if action == "target" and isinstance(asset, Resource):
        if request.value is None:
            raise InputError(f"'target' needs a value, such as '20 {asset.unit}'")
        deadlines = [time for time, _ in asset.amounts_due(Snapshot(TimeGrid.between(now, now + _LONGEST)))]
        if not any(deadline <= override.until for deadline in deadlines):
            hint = f"; the next deadline is {iso(min(deadlines), site.zone)}" if deadlines else ""
            raise InputError(f"nothing of {asset.name} is due before the override ends{hint}")
        return request.value.to(asset.unit)
    if action == "on" and isinstance(asset, Switchable):
        grid = TimeGrid.covering(now, site.control.step, site.control.step, site.zone)
        if not asset.may_run(grid).all():
            raise InputError(f"{asset.name} is outside its window now")
    if request.value is None:
        return None
    if action != "on" or not isinstance(asset, HasRate):
        raise InputError("only 'target', and 'on' for a process with a rate, take a value")
    if not asset.rate.low <= (rate := request.value.to(asset.rate.unit)) <= asset.rate.high:
        raise InputError(f"{asset.name} runs at {asset.rate.low:g} .. {asset.rate.high:g} {asset.rate.unit}")
    return rate
