"""OpenADR 2.0b, through openleadr."""

import asyncio
import logging
import math
import threading
import time
import warnings
from contextlib import suppress
from datetime import timedelta
from typing import Any

from ehms.errors import InputError
from ehms.spec.base import at
from ehms.spec.secret import located
from ehms_drivers.openadr.desk import Desk, Event, Piece

with warnings.catch_warnings(action="ignore"):  # its XML signer warns of algorithms that are not used here
    from openleadr import OpenADRClient

log = logging.getLogger(__name__)

# Seconds to wait for the plan that tells whether a limit can be kept.
_ANSWER_WITHIN = 60.0
_RETRY = 10.0
_SCALES = {None: 1, "none": 1, "k": 1e3, "M": 1e6}


class Ven2:
    def __init__(self, desk: Desk) -> None:
        self.desk, self.settings, self._heard, self._silence_timeout = desk, desk.settings, -math.inf, 60.0
        tls, folder = self.settings.tls, desk.context.folder
        with at("tls"):
            tls.context(folder)
        files = {"cert": tls.certificate, "key": tls.key or tls.certificate, "ca_file": tls.ca}
        self._keys = {key: str(located(name, folder)) for key, name in files.items() if name}
        self._keys |= {"passphrase": tls.key_password.reveal(folder)} if tls.key_password else {}
        self._events: dict[str, Event] = {}
        logging.getLogger("openleadr").setLevel(logging.CRITICAL)  # it would log each retry

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._heard < self._silence_timeout

    def run(self, stopping: threading.Event) -> None:
        reported = ""
        while not stopping.is_set():
            try:
                asyncio.run(self._session(stopping))
            except Exception as error:  # whatever the server sent, the events in force stay
                cause = str(error) if isinstance(error, ConnectionError) else "it cannot be reached"
                if cause != reported:
                    log.warning("no connection to the OpenADR server %s: %s", self.settings.url, cause)
                reported = cause
            self._heard = -math.inf
            stopping.wait(_RETRY)

    async def _session(self, stopping: threading.Event) -> None:
        settings = self.settings
        client = OpenADRClient(
            settings.ven_name, settings.url, ven_id=settings.ven_id, vtn_fingerprint=settings.vtn_fingerprint,
            show_fingerprint=False, allow_jitter=False, **self._keys,
        )  # fmt: skip
        client.add_handler("on_event", self._on_event)
        client.add_handler("on_update_event", self._on_event)
        client.add_report(
            self._power, self.desk.context.site_name, "REAL_POWER", sampling_rate=timedelta(minutes=15),
            report_duration=timedelta(days=1), unit="W",
        )  # fmt: skip
        request = client._perform_request

        async def watched(*arguments: Any) -> Any:
            answer = await request(*arguments)
            self._heard = time.monotonic() if answer[0] else self._heard
            return answer

        # openleadr does not report whether the server is reachable, so we watch its requests.
        client._perform_request = watched
        try:
            await client.run()
            if not client.registration_id:
                raise ConnectionError("it does not register this VEN")
            self._silence_timeout = 3 * client.poll_frequency.total_seconds() + _ANSWER_WITHIN
            self.desk.settle(list(self._events.values()))
            while self.connected and not stopping.is_set():
                await asyncio.sleep(0.2)
        finally:
            with suppress(Exception):
                await client.stop()

    def _power(self) -> float:
        """The meter's mean power over the last quarter-hour, in W."""
        return self.desk.usage[-1][2] * 1000 if self.desk.usage else math.nan

    async def _on_event(self, event: dict[str, Any]) -> str:
        descriptor, desk, now = event["event_descriptor"], self.desk, self.desk.context.now()
        key, accepted = descriptor["event_id"], desk.context.commands
        self._events = {
            k: known
            for k, known in self._events.items()
            if k != key and any(p.end > now for p in known.pieces)
        }
        is_test = str(descriptor.get("test_event")).lower() not in ("false", "none")
        if descriptor["event_status"] not in ("cancelled", "completed") and not is_test:
            try:
                # Here a priority of 0 means none, and so the lowest.
                self._events[key] = Event(
                    key, descriptor.get("priority") or math.inf, read_pieces(event, desk)
                )
            except InputError as error:
                desk.decline(key, str(error))
                accepted = False
        limits = [name for name in desk.settle(list(self._events.values())) if f":{key}:" in name]
        give_up = time.monotonic() + _ANSWER_WITHIN
        while accepted and not desk.answers.keys() >= set(limits) and time.monotonic() < give_up:
            await asyncio.sleep(0.1)
        return (
            "optIn" if accepted and all(desk.answers.get(name) is not False for name in limits) else "optOut"
        )


def read_pieces(event: dict[str, Any], desk: Desk) -> list[Piece]:
    """The pieces of an event's supported signals. Raises InputError, to decline it, if there are none."""
    pieces, causes, signals = list[Piece](), [], event["event_signals"]
    for signal in signals if isinstance(signals, list) else signals["event_signals"]:
        try:
            start, of_signal = event["active_period"]["dtstart"].timestamp(), []
            for interval in signal["intervals"]:
                start = interval["dtstart"].timestamp() if interval.get("dtstart") else start
                end = start + (interval["duration"].total_seconds() or math.inf)
                of_signal.append(_piece(signal, float(interval["signal_payload"]), start, end, desk))
                start = end
            pieces += of_signal
        except InputError as error:
            causes.append(str(error))
    if not pieces:
        raise InputError("; ".join(causes) or "it has no intervals")
    return pieces


def _piece(signal: dict[str, Any], value: float, start: float, end: float, desk: Desk) -> Piece:
    name, sort = signal["signal_name"].upper(), signal["signal_type"]
    measure = signal.get("measurement") or {}
    if (name, sort) == ("SIMPLE", "level"):
        return desk.level(value, start, end)
    if (
        name in ("ELECTRICITY_PRICE", "ENERGY_PRICE")
        and sort == "price"
        and measure.get("name") in (None, "currencyPerKWh")
    ):
        return desk.price(value * _SCALES.get(measure.get("scale"), 1), measure.get("unit"), start, end)
    if (
        (name, sort, measure.get("unit")) == ("LOAD_DISPATCH", "setpoint", "W")
        and measure.get("scale") in _SCALES
        and value >= 0
    ):
        return Piece("limit", start, end, value * _SCALES[measure.get("scale")] / 1000)
    raise InputError(
        f"its type {name} ({sort}, in {measure.get('unit') or 'no unit'}) is not one that ehms follows"
    )
