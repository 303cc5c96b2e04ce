"""Takes in what the drivers deliver: checks it, records it, and passes it to whom it concerns."""

from typing import Any

from ehms.control.dispatch.dispatcher import Dispatcher
from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.forecaster import Forecaster
from ehms.control.inputs.inbox import Inbox
from ehms.control.inputs.screening import Screen
from ehms.control.operator.alarms import Alarms
from ehms.control.operator.overrides import Overrides
from ehms.control.operator.utility import Utility
from ehms.control.triggers import FILE_CHANGED, NEW_FORECAST, NEW_PRICES
from ehms.domain.limit import Limit
from ehms.errors import InputError, suggest
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.plugin.messages import (
    Ack,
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
)
from ehms.series.clock import Instant
from ehms.units import factor

OVERRIDE = "override"


class Intake:
    def __init__(
        self,
        record: Recorder,
        estimator: Estimator,
        dispatcher: Dispatcher,
        overrides: Overrides,
        alarms: Alarms,
        forecaster: Forecaster,
    ) -> None:
        self.site, self.record, self.estimator = estimator.site, record, estimator
        self.dispatcher, self.overrides, self.alarms = dispatcher, overrides, alarms
        self.screen = Screen(self.site, estimator.time, alarms, estimator.known())
        self.utility = Utility(record, estimator.time)
        self.forecaster = forecaster
        self.file_faults: dict[str, str] = {}
        self._answers: list[Report] = []
        self._dropped = 0

    def take(self, now: Instant, inbox: Inbox) -> list[str]:
        """Returns the reasons for a fresh plan."""
        messages, reasons = inbox.drain(), ["override"] * self.overrides.tend(now)
        if inbox.dropped > self._dropped:
            self._dropped = inbox.dropped
            self.alarms.note(now, "flood", f"messages come too fast; {inbox.dropped:,} were dropped so far")
        self._take_readings(now, [message for message in messages if isinstance(message, Reading | Lost)])
        for message in (message for message in messages if not isinstance(message, Reading | Lost)):
            try:
                reasons += filter(None, [self._take(now, message)])
            except InputError as error:
                what = f"a message on {message.topic}" if isinstance(message, Notification) else "a message"
                what = "a forecast" if isinstance(message, Forecast) else what
                cause = "; ".join(str(error).splitlines()[:3])
                self.alarms.note(
                    now,
                    "unreadable",
                    f"{'prices were' if isinstance(message, Prices) else f'{what} was'} ignored: {cause}",
                )
        return reasons + self._reread_files()

    def answers(self) -> list[Report]:
        answers, self._answers = self._answers, []
        return answers

    def _take(self, now: Instant, message: Inbound) -> str | None:
        match message:
            case Ack():
                self.record.write(
                    History.add_ack, now, message.asset, message.setpoint_id, message.accepted, message.reason
                )
                self.dispatcher.acknowledge(message)
            case Limit() if self.utility.receive(now, message):
                return "new limit"
            case LimitWithdrawn() if self.utility.withdraw(now, message.id):
                return "limit withdrawn"
            case LimitsInForce():
                gone = [
                    key
                    for key in self.utility.limits
                    if key.startswith(message.prefix) and key not in message.ids
                ]
                return "limit withdrawn" if [self.utility.withdraw(now, key) for key in gone] else None
            case Prices() if self._take_prices(now, message):
                return NEW_PRICES
            case Forecast():
                self.forecaster.take(now, message)
                return NEW_FORECAST
            case Notification(topic="override"):
                self._take_override(now, message.body)
                return OVERRIDE
            case Notification() if self._take_notification(now, message):
                return message.topic
            case Unreadable():
                self.alarms.note(
                    now, "unreadable", f"a message on {message.source} was ignored: {message.cause}"
                )
        return None

    def _take_readings(self, now: Instant, readings: list[Reading | Lost]) -> None:
        signals, rows, unknown = self.estimator.signals, [], None
        for reading in readings:
            if (reading.asset, reading.signal) not in signals:
                unknown = f"{reading.asset}/{reading.signal}"[:200]
                continue
            if isinstance(reading, Lost):
                self.estimator.lose((reading.asset, reading.signal), now)
                continue
            own = self.screen.screened(now, reading)
            if own.good:
                self.estimator.take(own, now)
            rows.append((own.asset, own.signal, own.time, own.value, own.good))
        self.record.add_telemetry(rows)
        if unknown:
            hint = suggest(unknown, ["/".join(key) for key in signals]).split("; choose")[0]
            self.alarms.note(now, "unknown-signal", f"the site has no signal '{unknown}'{hint}")

    def _take_override(self, now: Instant, body: Any) -> None:
        answer = {"id": body.get("id") if isinstance(body, dict) else None, "accepted": False}
        try:
            answer = {"id": self.overrides.receive(now, "mqtt", body).id, "accepted": True}
        except InputError as error:
            answer["reason"] = str(error)
            raise
        finally:
            self._answers.append(Report("override/response", answer))

    def _take_notification(self, now: Instant, message: Notification) -> bool:
        before = self.estimator.states
        self.estimator.states = self.site.notified(now, before, message.topic, message.body)
        self.record.write(History.add_notice, now, message.topic, message.body)
        return self.estimator.states != before

    def _take_prices(self, now: Instant, prices: Prices) -> bool:
        series = prices.series.scaled(factor(prices.unit, f"{self.site.currency}/kWh"))
        if is_news := self.forecaster.take_prices(now, series):
            self.record.write(History.add_prices, now, series)
        return is_news

    def _reread_files(self) -> list[str]:
        reasons = []
        for name, file in self.site.files().items():
            try:
                if file.refresh():
                    reasons.append(f"{file.shown}{FILE_CHANGED}")
                    self.file_faults.pop(name, None)
            except InputError as error:
                self.file_faults[name] = f"{error}; its earlier values stay in use"
        return reasons
