"""What a user can say of a file where the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal, TypeAlias

Stamps: TypeAlias = Literal["start", "end"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Hints:
    column: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    timezone: tzinfo | None = None
    stamps: Stamps | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None


def option(name: str, value: str = "") -> str:
    """An option's name, both on the command line and in a site file."""
    return f"--{name.replace('_', '-')} {value}".strip() + f" (`{name}` in a site file)"
