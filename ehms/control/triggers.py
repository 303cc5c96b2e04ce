"""The reasons to plan again, and how long a cycle may search for each."""

from collections.abc import Collection
from enum import Enum

# A burst of messages must not make the record of one cycle grow without bound.
_MOST_TEXTS = 10


class Urgency(float, Enum):
    """Each value is the factor on `control.improve_for`."""

    HURRIED = 0.5
    """After a limit or a fault, the plant needs its setpoints at once."""
    ROUTINE = 1.0
    THOROUGH = 8.0
    """The best plan may differ much from the last one, and the plant can wait for it."""

    @classmethod
    def of(cls, reasons: Collection["Reason"]) -> "Urgency":
        """One hurried reason hurries the whole cycle."""
        urgencies = {reason.urgency for reason in reasons}
        return cls.HURRIED if cls.HURRIED in urgencies else max(urgencies)


class Reason(Enum):
    """The text is for the history and the log. No decision may depend on it."""

    START = "start", Urgency.ROUTINE
    SCHEDULE = "schedule", Urgency.ROUTINE
    SEARCH_CUT_SHORT = "a second look", Urgency.THOROUGH
    NEW_PRICES = "new prices", Urgency.THOROUGH
    NEW_FORECAST = "new forecast", Urgency.THOROUGH
    NEW_ORDERS = "new orders", Urgency.THOROUGH
    FILE_CHANGED = "a file was read again", Urgency.THOROUGH
    NEW_LIMIT = "new limit", Urgency.HURRIED
    LIMIT_WITHDRAWN = "limit withdrawn", Urgency.HURRIED
    RESERVE_CALL = "reserve/call", Urgency.HURRIED
    NOTIFICATION = "a message for an asset", Urgency.HURRIED
    OVERRIDE = "override", Urgency.HURRIED
    ASSET_IN_TROUBLE = "an asset is in trouble", Urgency.HURRIED
    ASSET_BACK = "an asset is back", Urgency.HURRIED
    SIGNALS_BACK = "signals are back", Urgency.HURRIED
    DEVIATION = "the plant is off its plan", Urgency.HURRIED
    START_BLOCKED = "a planned start cannot take place", Urgency.HURRIED
    GUARD_ACTED = "the guard has acted", Urgency.HURRIED
    CLOCK_JUMPED = "the clock jumped", Urgency.HURRIED
    OVERTAKEN = "overtaken by the next step", Urgency.HURRIED

    def __init__(self, text: str, urgency: Urgency) -> None:
        self.text, self.urgency = text, urgency


class Triggers:
    """The reasons that wait for a cycle. One cycle serves all that have piled up."""

    def __init__(self) -> None:
        self.reasons: set[Reason] = set()
        self._texts: list[str] = []

    def add(self, reason: Reason, detail: str = "") -> None:
        """A detail, such as 'mill is back', is recorded in place of the reason's general text."""
        self.reasons.add(reason)
        self._note(detail or reason.text)

    def put_back(self, reasons: Collection[Reason], texts: Collection[str]) -> None:
        """The cycle that took these gave no plan."""
        self.reasons.update(reasons)
        for text in texts:
            self._note(text)

    @property
    def is_urgent(self) -> bool:
        return any(reason.urgency is Urgency.HURRIED for reason in self.reasons)

    def _note(self, text: str) -> None:
        if text not in self._texts and len(self._texts) < _MOST_TEXTS:
            self._texts.append(text)

    def take(self) -> tuple[set[Reason], list[str]]:
        taken = self.reasons, self._texts
        self.reasons, self._texts = set(), []
        return taken
