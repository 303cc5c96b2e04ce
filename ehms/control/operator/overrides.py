"""The operators' overrides that are in force."""

import logging
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from ehms.domain.override import Override
from ehms.errors import InputError
from ehms.history.database import HistoryError
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.series.clock import Instant, iso
from ehms.site.overrides import Cancellation, fitting, read_override
from ehms.site.site import Site

log = logging.getLogger(__name__)

# The command leaves an override in the history only if it cannot reach the service's socket.
COMMAND_LINE = "command line"
LOCAL_SOCKET = "command line, by socket"


def to_record(request: Override | Cancellation) -> dict[str, Any]:
    return {**asdict(request), "cancel": isinstance(request, Cancellation)}


class Overrides:
    def __init__(self, site: Site, record: Recorder, checkpoint: dict[str, Any]) -> None:
        self.site, self.record, self._entry = site, record, checkpoint.get("entry", 0)
        # A restored history may have fewer entries than the checkpoint has seen.
        self._entry = min(self._entry, record.history.last_override_entry())
        self.active: dict[str, Override] = {}
        for stored in checkpoint.get("active", ()):
            self._apply(Override(**stored))

    def checkpoint(self) -> dict[str, Any]:
        return {"entry": self._entry, "active": [asdict(override) for override in self.active.values()]}

    @property
    def shadow(self) -> bool:
        return any(override.action == "shadow" for override in self.active.values())

    def out_of_service(self) -> set[str]:
        return {
            str(override.asset) for override in self.active.values() if override.action == "out_of_service"
        }

    def receive(self, now: Instant, source: str, body: Any) -> Override | Cancellation:
        """Raises InputError to refuse it."""
        request = read_override(self.site, now, body)
        if isinstance(request, Cancellation) and request.id not in self.active:
            raise InputError(f"no override '{request.id}' is in force")
        self.record.write(History.add_override, now, source, to_record(request))
        self._apply(request)
        return request

    def tend(self, now: Instant) -> bool:
        """Apply the overrides that the command line has stored, and end expired ones. True on a change."""
        before = dict(self.active)
        with suppress(HistoryError):  # the next write raises the alarm
            for row in [] if self.record.fault else self.record.history.overrides(self._entry):
                self._entry, body = row["entry"], dict(row["body"])
                if row["source"] == COMMAND_LINE:
                    self._apply(Cancellation(**body) if body.pop("cancel") else Override(**body))
        self.active = {key: override for key, override in self.active.items() if override.until > now}
        return self.active != before

    def shift(self, seconds: float) -> None:
        """The clock has jumped. An override keeps its length, unless it names the time at which it ends."""
        for key, override in self.active.items():
            self.active[key] = replace(override, until=override.until + seconds * override.by_duration)

    def _apply(self, request: Override | Cancellation) -> None:
        """An asset has one override at a time, so a new one replaces the last."""
        self.active.pop(request.id, None)
        if isinstance(request, Cancellation):
            log.info("override %s cancelled by %s", request.id, request.by)
        elif request.action == "shadow" or request.asset in fitting(self.site, request.action):
            self.active = {
                key: override for key, override in self.active.items() if override.asset != request.asset
            }
            self.active[request.id] = request
            log.info(
                "override %s by %s: %s %s", request.id, request.by, request.asset or "site", request.action
            )

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {**asdict(override), "until": iso(override.until, self.site.zone)}
            for override in self.active.values()
        ]
