"""Field types for quantities. Those of a fixed dimension arrive as floats in the unit used inside."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
)

from ehms.errors import InputError
from ehms.series.clock import DAY
from ehms.units import Quantity, check_unit, converts

# Three dots would make ".2" of the "2" in "0.1...2".
_OTHER_RANGE = re.compile(r"\.\.\.|…|[^eE]\s*(-|–|to)\s*\d")


def written_as(*examples: str) -> WithJsonSchema:
    return WithJsonSchema({"type": ["string", "number"], "examples": list(examples)})


def not_negative(written: Any) -> Quantity:
    quantity = Quantity.parse(written)
    if quantity.value < 0:
        raise InputError(f"{quantity} must not be negative")
    return quantity


def measured_in(unit: str) -> PlainValidator:
    return PlainValidator(lambda written: not_negative(written).to(unit))


def positive(value: float) -> float:
    if value <= 0:
        raise InputError("must be more than zero")
    return value


def _share(written: Any) -> float:
    quantity = not_negative(written)
    share = quantity.to("")
    if share >= 1 and not quantity.unit:
        raise InputError(f"'{written}' would be {share * 100:g} %; did you mean '{written} %'?")
    if share > 1:
        raise InputError(f"'{written}' is more than 100 %")
    return share


def _within_a_year(seconds: float) -> float:
    if seconds > 366 * DAY:
        raise InputError("must not be longer than a year")
    return seconds


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    unit: str

    @classmethod
    def parse(cls, written: Any, signed: bool = False) -> "Range":
        """From "1 .. 2 t/h", "500 kg/h .. 2 t/h" or a single value."""
        parts = written.split("..") if isinstance(written, str) else [written]
        unsigned = re.sub(r"(^|\.\.)\s*[-−]", r"\1", str(written)) if signed else str(written)
        if len(parts) > 2 or isinstance(written, list | dict) or _OTHER_RANGE.search(unsigned):
            raise InputError(f"write '{written}' as a range with two dots, such as '1 .. 2 t/h'")
        low, high = map(Quantity.parse if signed else not_negative, (parts[0], parts[-1]))
        if low.unit and not high.unit:
            raise InputError(f"put the unit at the end of '{written}', as in '1 .. 2 t/h'")
        parsed = cls(low.to(high.unit) if low.unit else low.value, high.value, high.unit)
        if parsed.low > parsed.high:
            raise InputError(f"the range '{written}' must go from low to high")
        return parsed

    def to(self, unit: str) -> tuple[float, float]:
        return Quantity(self.low, self.unit).to(unit), Quantity(self.high, self.unit).to(unit)


def _loss(written: Any) -> float:
    quantity = not_negative(written)
    if not converts(quantity.unit, "%/h"):
        raise InputError(f"'{written}' is not a share per unit of time, such as '1 %/h'")
    if (share := quantity.to("1/h")) >= 1:
        raise InputError("must be less than 100 %/h")
    return share


def _terms(written: Any) -> tuple[Quantity, ...]:
    parts = re.split(r"(?<![eE])\+", written) if isinstance(written, str) else [written]
    return tuple(not_negative(part) for part in parts)


def _text(written: Any) -> Any:
    """YAML reads an unquoted date as a date; fields that take times want the text."""
    return written.isoformat() if isinstance(written, date) else written


def _not_boolean(written: Any) -> Any:
    if isinstance(written, bool):
        raise InputError("expected a whole number")
    return written


def _listed(written: Any) -> Any:
    return written if isinstance(written, list) else [written]


def _shape(written: Any) -> str:
    return "<mapping>" if isinstance(written, dict) else "<short>"


# A field with a short form and a long one: `Annotated[Annotated[A, SHORT] | Annotated[B, LONG], EITHER]`.
SHORT, LONG, EITHER = Tag("<short>"), Tag("<mapping>"), Discriminator(_shape)


def one_or_more(item: Any) -> BeforeValidator:
    """Lets a list of one be written without its brackets."""
    return BeforeValidator(_listed, json_schema_input_type=item | list[item])


Signed = Annotated[Quantity, PlainValidator(Quantity.parse), written_as("42 EUR/MWh")]
Amount = Annotated[Quantity, PlainValidator(not_negative), written_as("6 t")]
Terms = Annotated[tuple[Quantity, ...], PlainValidator(_terms), written_as("5 kW + 48 kWh/t")]
Between = Annotated[Range, PlainValidator(Range.parse), written_as("1 .. 2 t/h")]
SignedRange = Annotated[
    Range, PlainValidator(lambda text: Range.parse(text, signed=True)), written_as("-2 .. 4 °C")
]
Loss = Annotated[float, PlainValidator(_loss), written_as("1 %/h")]
Kilowatts = Annotated[float, measured_in("kW"), written_as("250 kW")]
Seconds = Annotated[float, measured_in("s"), AfterValidator(_within_a_year), written_as("15 min", "1.5 h")]
PositiveSeconds = Annotated[Seconds, AfterValidator(positive)]
Share = Annotated[float, PlainValidator(_share), written_as("2 %")]
NOT_BOOLEAN = BeforeValidator(_not_boolean)
Count = Annotated[int, Field(ge=0, le=10**6), NOT_BOOLEAN]
Unit = Annotated[str, AfterValidator(check_unit)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[list[Text], Field(min_length=1), one_or_more(str)]
