"""How long a cycle may search, by the reasons that it is wanted for."""

from collections.abc import Sequence
from enum import Enum

START, SCHEDULE, SECOND_LOOK = "start", "schedule", "a second look"
NEW_PRICES, NEW_FORECAST, FILE_CHANGED = "new prices", "new forecast", " was read again"


class Urgency(float, Enum):
    """Each is the factor on `control.improve_for`."""

    HURRIED = 0.5
    """After a limit or a fault, the plant needs its setpoints at once."""
    ROUTINE = 1.0
    THOROUGH = 10.0

    @classmethod
    def of(cls, reasons: Sequence[str]) -> "Urgency":
        news = [own for own in reasons if own not in (START, SCHEDULE)]
        if all(own in (SECOND_LOOK, NEW_PRICES, NEW_FORECAST) or own.endswith(FILE_CHANGED) for own in news):
            return cls.THOROUGH if news else cls.ROUTINE
        return cls.HURRIED
