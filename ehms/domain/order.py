"""Orders, as they pass between an asset and the rest of the service."""

import unicodedata
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from ehms.domain.soft_constraint import DEFAULT_PRIORITY
from ehms.errors import InputError
from ehms.series.clock import Instant

PRIORITIES = range(1, 6)
LONGEST_ID = 100


def checked_id(written: object) -> str:
    is_text = isinstance(written, str | int) and not isinstance(written, bool)
    key = unicodedata.normalize("NFC", str(written).strip()) if is_text else ""
    if not (0 < len(key) <= LONGEST_ID and key.isprintable()):
        raise InputError(f"an order's id must be a text or a whole number of 1 to {LONGEST_ID} characters")
    return key


class Origin(StrEnum):
    """Where an order was given. Only there can it be changed."""

    MESSAGE = "message"
    SITE_FILE = "site file"
    ORDERS_FILE = "orders file"


@dataclass(frozen=True)
class OrderTerms:
    """What an order asks for. The amount is in its store's unit."""

    amount: float
    due: Instant
    priority: int = DEFAULT_PRIORITY


@dataclass(frozen=True)
class OrderStatus:
    asset: str
    id: str
    status: Literal["open", "done", "cancelled"]
    due: Instant | None = None
    priority: int = DEFAULT_PRIORITY
    amount: float | None = None
    made: float | None = None
    unit: str = ""
    finish: Instant | None = None
    """When it was done, or when a plan expects it to be."""
    is_estimate: bool = False
    """Whether that lies beyond the plan, and so follows from the machines' ratings alone."""
