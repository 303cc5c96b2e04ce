"""Where a value lies in a device, and how its registers hold it."""

import struct
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ehms.spec.base import SpecError
from ehms_drivers.points import PointSpec

Order = Literal["big", "little"]
_CODES = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}


class RegisterSpec(PointSpec):
    address: Annotated[int, Field(ge=0, le=65535)]
    """As on the wire, from 0: what a manual calls 40001 is holding register 0."""
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"] = "uint16"
    word_order: Order | None = None
    """Default: the device's."""
    bit: Annotated[int, Field(ge=0, le=15)] | None = None
    """For a signal that is one bit of a register; 0 is the lowest."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for key in self.model_fields_set & {"type", "bit", "word_order"} if self.is_bit else ():
            raise SpecError(f"has no meaning in the table '{self.table}'", key)
        if self.address + self.size > 65536:
            raise SpecError("leaves no room for the type", "address")
        return self

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def size(self) -> int:
        return struct.calcsize(_CODES[self.type]) // 2

    def decoded(self, words: list[int], order: Order) -> float:
        if self.is_bit or self.bit is not None:
            return words[0] >> (self.bit or 0) & 1
        words = words if (self.word_order or order) == "big" else words[::-1]
        (value,) = struct.unpack(f">{_CODES[self.type]}", struct.pack(f">{self.size}H", *words))
        return float(f"{value:.7g}") if self.type == "float32" else float(value)

    def encoded(self, value: float, order: Order) -> list[int]:
        """Raises ValueError for a value that the type cannot hold."""
        try:
            packed = struct.pack(f">{_CODES[self.type]}", value if "float" in self.type else round(value))
        except (struct.error, OverflowError):
            raise ValueError(f"{value:g} does not fit the {self.type} at {self.address}") from None
        words = list(struct.unpack(f">{self.size}H", packed))
        return words if (self.word_order or order) == "big" else words[::-1]
