"""Polls an OpenADR 3 server for events, and posts reports."""

import json
import logging
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from typing import Any
from urllib.parse import urlencode

from ehms.errors import InputError
from ehms.series.clock import Instant, iso
from ehms.spec.base import at
from ehms_drivers.openadr.desk import Desk, Event
from ehms_drivers.openadr.events3 import Interval, intervals_of, is_cancelled, read_event, usage_requests

log = logging.getLogger(__name__)

_PAGE = 50  # events in one request
_MOST_PAGES = 100
_LARGEST = 10_000_000  # bytes in one answer
_TIMEOUT = 20.0


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """A redirect would carry the token to another host."""


class Ven3:
    def __init__(self, desk: Desk) -> None:
        self.desk, self.settings, self.connected = desk, desk.settings, False
        folder, secret = desk.context.folder, self.settings.client_secret
        with at("client_secret"):
            self._secret = secret.reveal(folder) if secret else None
        with at("tls"):
            self._web = urllib.request.build_opener(
                urllib.request.HTTPSHandler(context=self.settings.tls.context(folder)), _NoRedirects
            )
        self._token, self._token_ends = "", 0.0
        self._first_seen: dict[str, Instant] = {}
        self._reported: set[str] = set()

    def run(self, stopping: threading.Event) -> None:
        failures = 0
        while not stopping.is_set():
            try:
                self._poll()
                self.connected, failures = True, 0
            except Exception as error:  # whatever the server sent, the events in force stay
                if not failures:
                    log.warning("no connection to the OpenADR server %s: %s", self.settings.url, error)
                self.connected, failures = False, failures + 1
            stopping.wait(min(self.settings.every * 2 ** min(failures, 4), max(self.settings.every, 300)))

    def _open(self, url: str, data: bytes | None, headers: dict[str, str]) -> Any:
        with self._web.open(urllib.request.Request(url, data, headers), timeout=_TIMEOUT) as answer:
            return json.loads(answer.read(_LARGEST) or "null")

    def _at(self, path: str) -> str:
        return f"{self.settings.url.rstrip('/')}/{path}"

    def _authorisation(self) -> dict[str, str]:
        if self._secret and time.monotonic() >= self._token_ends:
            url = self.settings.token_url
            if url is None and self.settings.version == "3.1":
                with suppress(urllib.error.HTTPError):
                    url = self._open(self._at("auth/server"), None, {}).get("tokenURL")
                if url and not url.startswith(("https://", self._at(""))):
                    raise InputError("it names a token server without TLS; give 'token_url' to allow that")
            form = {
                "grant_type": "client_credentials",
                "client_id": self.settings.client_id,
                "client_secret": self._secret,
            }
            answer = self._open(url or self._at("auth/token"), urlencode(form).encode(), {})
            self._token = answer["access_token"]
            self._token_ends = time.monotonic() + 0.9 * float(answer.get("expires_in") or 3600)
        return {"Authorization": f"Bearer {self._token}"} if self._secret else {}

    def _call(self, path: str, body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        try:
            return self._open(self._at(path), data, headers | self._authorisation())
        except urllib.error.HTTPError as error:
            if error.code not in (401, 403) or not self._token:
                raise
        self._token_ends = 0
        return self._open(self._at(path), data, headers | self._authorisation())

    def _events(self) -> list[dict[str, Any]]:
        events: list[dict[str, Any]] = []
        query = {"programID": self.settings.program} if self.settings.program else {}
        for _ in range(_MOST_PAGES):
            page = self._call(f"events?{urlencode({**query, 'skip': len(events), 'limit': _PAGE})}")
            if not isinstance(page, list):
                raise InputError("its answer is not a list of events")
            if not page:  # a short page may only be the server's own limit
                return events
            events += page
        raise InputError(f"it has more than {_MOST_PAGES} pages of events; give 'program'")

    def _is_ours(self, event: dict[str, Any]) -> bool:
        targets = [
            v
            for target in event.get("targets") or ()
            for v in (target["values"] if isinstance(target, dict) else [target])
        ]
        return not (targets and self.settings.targets) or bool(
            {*self.settings.targets, self.settings.ven_name} & set(targets)
        )

    def _poll(self) -> None:
        now = self.desk.context.now()
        events = {str(event["id"]): event for event in self._events()}
        followed: list[Event] = []
        self._first_seen = {key: self._first_seen.get(key, now) for key in events}
        self._reported &= events.keys()
        due = []
        for key, event in events.items():
            try:
                if self._is_ours(event) and not is_cancelled(event):
                    intervals = intervals_of(event, self._first_seen[key], now)
                    if intervals and usage_requests(event) and key not in self._reported:
                        due.append((event, intervals))
                    if not intervals or max(interval.end for interval in intervals) > now:
                        followed.append(read_event(event, intervals, self.desk))
            except InputError as error:
                self.desk.decline(key, str(error))
            except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
                self.desk.decline(key, f"it is malformed ({error!r})")
        self.desk.settle(followed)
        for event, intervals in due:
            self._report(event, intervals)

    def _report(self, event: dict[str, Any], intervals: list[Interval]) -> None:
        """Posts the usage report of an event, once its last interval has been measured."""
        if not self.desk.has_usage_until(intervals[-1].end):
            return
        sorts, rows = usage_requests(event), []
        for interval in intervals:
            if (kwh := self.desk.kwh(interval.start, interval.end)) is None:
                continue
            seconds = interval.end - interval.start
            period = {"start": iso(interval.start), "duration": f"PT{seconds:.0f}S"}
            payloads = [
                {"type": sort, "values": [round(kwh if sort == "USAGE" else kwh * 3600 / seconds, 3)]}
                for sort in sorts
            ]
            rows.append({"id": interval.id, "intervalPeriod": period, "payloads": payloads})
        if not rows:
            return
        units = [{"payloadType": sort, "units": "KWH" if sort == "USAGE" else "KW"} for sort in sorts]
        if self.settings.version == "3.1":
            units = [{"objectType": "REPORT_PAYLOAD_DESCRIPTOR", **unit} for unit in units]
        body = {"eventID": event["id"], "clientName": self.settings.ven_name, "payloadDescriptors": units}
        body |= {"programID": event.get("programID")} if self.settings.version == "3.0" else {}
        body["resources"] = [{"resourceName": self.desk.context.site_name, "intervals": rows}]
        try:
            self._call("reports", body)
        except urllib.error.HTTPError as error:
            if error.code >= 500:
                raise
            log.warning("the OpenADR server refused the report on '%s' with %d", event["id"], error.code)
        self._reported.add(str(event["id"]))
