"""Ends setpoints before their time, so that the PLCs take over."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace

from ehms.control.links import broadcast
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Ack, Setpoint
from ehms.series.clock import Instant
from ehms.site.site import Site

# Seconds. A PLC ignores a setpoint that has expired, so the one that ends another is valid for this long.
_NOTICE = 2.0
# Each refusal doubles that time, up to this.
_LONGEST_NOTICE = 60.0
# Seconds that a PLC is given to answer.
_ANSWER = 10.0
_DOCUMENT = "setpoints"


@dataclass
class _Attempt:
    id: str
    due: Instant
    """When to try again, if no answer has come."""
    notice: float


class Withdrawals:
    """Knows the last setpoint that went out to each asset, also from before a restart."""

    def __init__(self, site: Site, record: Recorder, drivers: Mapping[str, Driver]) -> None:
        self.record, self.drivers = record, drivers
        saved = (record.history.load(_DOCUMENT) or (0, {}))[1]
        names = {asset.name: asset.setpoints.keys() for asset in site.commanded}
        self._standing = {
            stored["asset"]: Setpoint(**stored)
            for stored in saved.get("standing", ())
            if stored["values"].keys() == names.get(stored["asset"])
        }
        self._answering: set[str] = set(saved.get("answering", ()))
        """The assets whose PLC is known to acknowledge setpoints."""
        self._attempts: dict[str, _Attempt] = {}

    def standing(self, now: Instant) -> dict[str, Setpoint]:
        """The setpoints that went out, and have neither expired nor been withdrawn."""
        return {
            asset: setpoint
            for asset, setpoint in self._standing.items()
            if now < setpoint.valid_until and asset not in self._attempts
        }

    def note(self, now: Instant, setpoints: list[Setpoint]) -> None:
        """These have been sent."""
        if news := {
            s.asset: s for s in setpoints if self._standing.get(s.asset) != s or s.asset in self._attempts
        }:
            self._standing |= news
            self._attempts = {asset: tried for asset, tried in self._attempts.items() if asset not in news}
            self._save(now)

    def withdraw(self, now: Instant, assets: Collection[str]) -> list[str]:
        """Send each asset's values again, to expire in a moment. Returns the assets that were reached."""
        sent = []
        for asset in sorted(self._standing.keys() & assets):
            standing, attempt = self._standing[asset], self._attempts.get(asset)
            notice = attempt.notice if attempt else _NOTICE
            until = math.ceil(now) + notice
            if until >= standing.valid_until or (attempt and now < attempt.due):
                continue
            last = replace(
                standing, id=f"{standing.plan}-end-{asset}-{now:.0f}", valid_from=now, valid_until=until
            )
            if broadcast(self.drivers, last):
                self.record.write(
                    History.add_setpoint, last.id, now, asset, last.plan, now, until, last.values
                )
                due = until + _ANSWER if asset in self._answering else math.inf
                self._attempts[asset] = _Attempt(last.id, due, notice)
                sent.append(asset)
        if sent:
            self._save(now)
        return sent

    def acknowledge(self, now: Instant, ack: Ack) -> None:
        attempt = self._attempts.get(ack.asset)
        if ack.asset in self._standing and ack.asset not in self._answering:
            self._answering.add(ack.asset)
            self._save(now)
        if attempt is None or attempt.id != ack.setpoint_id:
            return
        if ack.accepted:
            del self._attempts[ack.asset], self._standing[ack.asset]
            self._save(now)
        else:  # the PLC's clock may be ahead, so that the setpoint had expired when it came
            attempt.due, attempt.notice = now + attempt.notice, min(2 * attempt.notice, _LONGEST_NOTICE)

    def repeat(self) -> None:
        """A link is back. What was sent as it went down may have been lost."""
        for attempt in self._attempts.values():
            attempt.due = -math.inf

    def shift(self, seconds: float) -> None:
        self._standing = {
            a: replace(s, valid_until=s.valid_until + seconds) for a, s in self._standing.items()
        }
        for attempt in self._attempts.values():
            attempt.due += seconds

    def _save(self, now: Instant) -> None:
        # A PLC that never answers is taken to have let go, or each restart would command it for a moment.
        ended = self._attempts.keys() - self._answering
        standing = [asdict(setpoint) for asset, setpoint in self._standing.items() if asset not in ended]
        self.record.save(_DOCUMENT, now, {"standing": standing, "answering": sorted(self._answering)})
