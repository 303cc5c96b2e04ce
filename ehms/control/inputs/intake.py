"""Takes in what the drivers deliver: checks it, records it, and passes it to whom it concerns."""

import logging
from collections.abc import Callable
from typing import Any

from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.forecaster import Forecaster
from ehms.control.inputs.inbox import Inbox
from ehms.control.inputs.metering import Metering
from ehms.control.inputs.orders import Orders
from ehms.control.inputs.repeats import Repeats
from ehms.control.operator.alarms import Alarms
from ehms.control.operator.log_limit import LogLimit
from ehms.control.operator.overrides import Overrides
from ehms.control.operator.utility import Utility
from ehms.control.triggers import Reason, Triggers
from ehms.domain.limit import Limit
from ehms.errors import InputError, suggest
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.plugin.messages import (
    ORDERS,
    Ack,
    Delivery,
    Forecast,
    Inbound,
    LimitsInForce,
    LimitWithdrawn,
    Lost,
    Notification,
    Prices,
    Reading,
    Report,
    Unreadable,
    UnreadableLimit,
    UnreadableOrder,
)
from ehms.series.clock import Instant
from ehms.site.site import Site
from ehms.units import factor

log = logging.getLogger(__name__)


class Intake:
    def __init__(
        self,
        inbox: Inbox,
        record: Recorder,
        estimator: Estimator,
        forecaster: Forecaster,
        overrides: Overrides,
        alarms: Alarms,
        triggers: Triggers,
        metering: Metering,
    ) -> None:
        self.inbox, self.record, self.triggers = inbox, record, triggers
        self.estimator, self.forecaster = estimator, forecaster
        self.overrides, self.alarms = overrides, alarms
        self.metering, self.screen = metering, metering.screen
        self.utility = Utility(record, estimator.time)
        self.orders = Orders(estimator, record, triggers)
        self.file_faults: dict[str, str] = {}
        self._answers: list[Report] = []
        self._dropped = 0
        self._repeats = Repeats(record)
        self._unconfirmed: list[Callable[[], None]] = []
        self._log_limit = LogLimit("ignored messages")

    @property
    def site(self) -> Site:
        return self.estimator.site

    def take(self, now: Instant) -> list[Ack]:
        """Empty the inbox. Returns the plant's answers to setpoints, which are for the dispatcher."""
        messages = self.inbox.drain()
        if self.overrides.tend(now):
            self.triggers.add(Reason.OVERRIDE)
        if self.utility.recall(now):
            self.triggers.add(Reason.NEW_LIMIT)
        if (dropped := self.inbox.dropped) > self._dropped:
            self._dropped = dropped
            self.alarms.note(now, "flood", f"messages come too fast; {dropped:,} were dropped so far")
        self._take_readings(now, [message for message in messages if isinstance(message, Reading | Lost)])
        for message in (message for message in messages if not isinstance(message, Reading | Lost)):
            if isinstance(message, Delivery):
                self._take_delivery(now, message)
            else:
                self._take_or_refuse(now, message)
        return [message for message in messages if isinstance(message, Ack)]

    def confirm(self) -> None:
        """Let the broker forget the messages that were taken. Call it once they are stored or spooled.

        They are confirmed even if neither is possible: the broker would otherwise hold back the next limit.
        """
        confirmations, self._unconfirmed = self._unconfirmed, []
        for confirm in confirmations:
            confirm()

    def read_files(self) -> None:
        """Read each input file that has changed."""
        self.orders.read_file()
        for name, file in self.site.files().items():
            try:
                if file.refresh():
                    self.triggers.add(Reason.FILE_CHANGED, f"{file.shown} was read again")
                    self.file_faults.pop(name, None)
            except InputError as error:
                self.file_faults[name] = f"{error}; its earlier values stay in use"

    def answers(self) -> list[Report]:
        answers, self._answers = self._answers, []
        return answers

    def _take_delivery(self, now: Instant, delivery: Delivery) -> None:
        if delivery.confirm:
            self._unconfirmed.append(delivery.confirm)
        if (message := delivery.message) is None:
            return
        is_taken = self._repeats.is_repeat(delivery) or self._take_or_refuse(now, message)
        # A refused limit has had its answer, and so is not tried again.
        if is_taken or isinstance(message, Limit | UnreadableLimit):
            self._repeats.remember(now, delivery)
        else:
            self._repeats.refuse(delivery)

    def _take_or_refuse(self, now: Instant, message: Inbound) -> bool:
        """Whether the message was taken."""
        try:
            self._take(now, message)
        except InputError as error:
            cause = "; ".join(str(error).splitlines()[:3])
            text = f"{_subject_of(message)} ignored: {cause}"
            self.alarms.note(now, "unreadable", text)
            # The alarm logs only the first of several. Refused limits have a log of their own.
            if not isinstance(message, Limit | UnreadableLimit) and self._log_limit.allows(now):
                log.warning("%.1000s", text)
            return False
        return True

    def _take(self, now: Instant, message: Inbound) -> None:
        match message:
            case Ack():
                self.record.write(
                    History.add_ack, now, message.asset, message.setpoint_id, message.accepted, message.reason
                )
            case Limit() if self.utility.receive(now, message):
                self.triggers.add(Reason.NEW_LIMIT)
            case LimitWithdrawn() if self.utility.withdraw(now, message.id):
                self.triggers.add(Reason.LIMIT_WITHDRAWN)
            case LimitsInForce():
                for key in list(self.utility.limits):
                    if key.startswith(message.prefix) and key not in message.ids:
                        self._take(now, LimitWithdrawn(key))
            case Prices():
                series = message.series.scaled(factor(message.unit, f"{self.site.currency}/kWh"))
                if self.forecaster.take_prices(now, series):
                    self.record.write(History.add_prices, now, series)
                    self.triggers.add(Reason.NEW_PRICES)
            case Forecast():
                self.forecaster.take(now, message)
                self.triggers.add(Reason.NEW_FORECAST)
            case Notification(topic="override"):
                self._take_override(now, message.body)
                self.triggers.add(Reason.OVERRIDE)
            case Notification() if message.topic.startswith(ORDERS):
                self._take_orders(now, message.topic.removeprefix(ORDERS), message.body)
            case Notification():
                if self.estimator.notify(now, message.topic, message.body):
                    self.triggers.add(Reason.NOTIFICATION, message.topic)
                self.record.write(History.add_notice, now, message.topic, message.body)
            case Unreadable():
                if isinstance(message, UnreadableLimit):
                    self.utility.refuse(now, message.id, f"the limit cannot be read: {message.cause}")
                if isinstance(message, UnreadableOrder):
                    self.orders.refuse(message.asset, None, message.cause)
                raise InputError(message.cause)

    def _take_readings(self, now: Instant, readings: list[Reading | Lost]) -> None:
        signals, rows, unknown = self.estimator.signals, [], None
        for reading in readings:
            if (reading.asset, reading.signal) not in signals:
                unknown = f"{reading.asset}/{reading.signal}"[:200]
                continue
            if isinstance(reading, Lost):
                self.estimator.lose((reading.asset, reading.signal), now)
                continue
            sample = self.screen.screened(now, reading)
            if sample.good:
                self.estimator.take(sample, now)
                self.metering.take(now, sample)
            rows.append((sample.asset, sample.signal, sample.time, sample.value, sample.good))
        for sample in self.metering.derived_power(now):
            self.estimator.take(sample, now)
            rows.append((sample.asset, sample.signal, sample.time, sample.value, sample.good))
        self.record.add_telemetry(rows)
        if unknown:
            hint = suggest(unknown, ["/".join(key) for key in signals]).split("; choose")[0]
            self.alarms.note(now, "unknown-signal", f"the site has no signal '{unknown}'{hint}")

    def _take_orders(self, now: Instant, asset: str, body: Any) -> None:
        try:
            self.orders.receive(now, asset, body)
        except InputError as error:
            self.orders.refuse(asset, body, str(error))
            raise

    def _take_override(self, now: Instant, body: Any) -> None:
        answer = {"id": body.get("id") if isinstance(body, dict) else None, "accepted": False}
        try:
            answer = {"id": self.overrides.receive(now, "mqtt", body).id, "accepted": True}
        except InputError as error:
            answer["reason"] = str(error)
            raise
        finally:
            self._answers.append(Report("override/response", answer))


def _subject_of(message: Inbound) -> str:
    """How the alarm about an ignored message begins."""
    match message:
        case Prices():
            return "prices were"
        case Forecast():
            return "a forecast was"
        case Notification():
            return f"a message on {message.topic} was"
        case Unreadable():
            return f"a message on {message.source} was"
        case Limit():
            return "a limit was"
    return "a message was"
