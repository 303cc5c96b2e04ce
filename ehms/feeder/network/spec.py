"""The network's part of the site file."""

import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from ehms.errors import InputError
from ehms.spec.base import Name, Spec, SpecError
from ehms.spec.fields import NOT_BOOLEAN, Amount, Share, measured_in, positive, written_as
from ehms.units import Quantity

MOST_POSITIONS = 100


def _label(written: Any) -> str:
    if isinstance(written, bool) or not isinstance(written, str | int) or not str(written).strip():
        raise InputError(f"'{written}' is not a name: write text or a whole number")
    return unicodedata.normalize("NFC", str(written).strip())


def _ends(written: Any) -> Any:
    if not isinstance(written, list | tuple) or len(written) != 2:
        raise InputError("name two buses, as in [a, b]")
    if _label(written[0]) == _label(written[1]):
        raise InputError(f"both ends are at bus '{written[0]}'")
    return written


def _per_day(written: Any) -> int:
    if match := re.fullmatch(r"(\d+)(\s*(per\s|/)\s*(day|d))?", str(written).strip()):
        return int(match[1])
    raise InputError(f"write '{written}' as a whole number of moves a day, such as '20 per day'")


def _positions(written: Any) -> tuple[int, int]:
    match = re.fullmatch(r"([-+]?\d+)\s*\.\.\s*([-+]?\d+)", str(written).replace("−", "-").strip())
    if not match:
        raise InputError(f"write '{written}' as two whole numbers with two dots, such as '-16 .. 16'")
    if int(match[1]) >= int(match[2]):
        raise InputError(f"the range '{written}' must go from low to high")
    return int(match[1]), int(match[2])


def _tap_step(written: Any) -> float:
    quantity = Quantity.parse(written)
    if not quantity.unit:
        raise InputError(f"{quantity} needs a unit, such as '{quantity} %'")
    if quantity.value == 0:
        raise InputError("must not be zero")
    return quantity.to("")


def _near_nominal(voltage: float) -> float:
    if not 0.5 <= voltage <= 1.5:
        raise InputError(f"{voltage:g} pu is far from nominal; write it as in '1.02 pu'")
    return voltage


POSITIVE = AfterValidator(positive)
Label = Annotated[str, BeforeValidator(_label, json_schema_input_type=str | int)]
Ends = Annotated[tuple[Label, Label], BeforeValidator(_ends)]
Kilovolts = Annotated[float, measured_in("kV"), POSITIVE, written_as("12.47 kV")]
Megavoltamperes = Annotated[float, measured_in("MVA"), POSITIVE, written_as("6 MVA")]
OhmsPerKm = Annotated[float, measured_in("ohm/km"), written_as("0.19 ohm/km")]


class SourceSpec(Spec):
    bus: Label
    """The bus at which the utility holds the voltage."""
    voltage: Annotated[float, measured_in("pu"), AfterValidator(_near_nominal), written_as("1.02 pu")] = 1.0
    """As a share of the bus's nominal voltage."""
    short_circuit_power: Megavoltamperes | None = None
    """Sets how far unequal phase loads unbalance the source. Its balanced voltage is held regardless."""


class LineSpec(Spec):
    between: Ends
    """The buses at its ends."""
    length: Annotated[float, measured_in("km"), POSITIVE, written_as("2000 ft")]
    """From end to end."""
    type: str | None = None
    """One of pandapower's standard line types, in place of r, x and capacitance."""
    r: OhmsPerKm | None = None
    """Positive-sequence resistance per length."""
    x: OhmsPerKm | None = None
    """Positive-sequence reactance per length."""
    r0: OhmsPerKm | None = None
    """Zero-sequence resistance per length; needed where loads are given per phase."""
    x0: OhmsPerKm | None = None
    """Zero-sequence reactance per length; needed where loads are given per phase."""
    capacitance: Annotated[float, measured_in("nF/km"), written_as("210 nF/km")] | None = None
    """To earth, per length. Default: none."""
    rating: Annotated[float, measured_in("kA"), POSITIVE, written_as("600 A")] | None = None
    """The current at 100 % loading. Default: that of its type, or else no limit."""

    @model_validator(mode="after")
    def _one_impedance(self) -> Self:
        for key in ("r", "x", "capacitance"):
            if self.type is not None and getattr(self, key) is not None:
                raise SpecError("the line's type sets this already; give one of them", key)
        if self.type is None and (self.r is None or self.x is None):
            raise SpecError("give both 'r' and 'x', or a 'type'")
        if (self.r0 is None) != (self.x0 is None):
            raise SpecError("give both 'r0' and 'x0', or neither")
        if self.r == self.x == 0 or self.r0 == self.x0 == 0:
            raise SpecError("a line needs an impedance; join buses directly with a switch")
        return self


class TransformerSpec(Spec):
    between: Ends
    """The buses at its high and its low side, in that order."""
    rating: Megavoltamperes
    """The power at 100 % loading, and the base of r and x."""
    r: Share
    """Short-circuit resistance."""
    x: Annotated[Share, POSITIVE]
    """Short-circuit reactance."""
    voltages: tuple[Kilovolts, Kilovolts] | None = None
    """Rated voltages of the high and the low side. Default: those of the buses."""
    connection: Literal["YNyn", "Dyn", "Yzn"] = "YNyn"
    """The windings. With Dyn and Yzn the low side lags by 30 degrees."""


class SwitchSpec(Spec):
    between: Ends
    """The buses that it joins."""
    closed: bool = True
    """Switches stay as they are given; they are not planned."""


class SteppedSpec(Spec):
    initial: Annotated[int, NOT_BOOLEAN] | None = None
    """The position until one is measured. Default: a tap's neutral or that in the file; a bank is off."""
    max_moves: Annotated[int, PlainValidator(_per_day), written_as("20 per day")] | None = None
    """The most moves in a day."""
    move_cost: Amount | None = None
    """The wear of one move, in money."""


class TapSpec(SteppedSpec):
    transformer: Label
    """The transformer that it sits on."""
    side: Literal["low", "high"] | None = None
    """The winding that is tapped. Default: as in the file."""
    range: Annotated[tuple[int, int], PlainValidator(_positions), written_as("-16 .. 16")] | None = None
    """The lowest and the highest position. Default: as in the file."""
    step: Annotated[float, PlainValidator(_tap_step), written_as("0.625 %")] | None = None
    """What one position up adds to that winding's voltage; may be negative. Default: as in the file."""
    neutral: Annotated[int, NOT_BOOLEAN] | None = None
    """The position that gives the rated ratio. Default: as in the file, or else 0."""


class CapacitorSpec(SteppedSpec):
    bus: Label
    """Where the bank is connected, in earthed star."""
    steps: Annotated[int, Field(ge=1, le=MOST_POSITIONS), NOT_BOOLEAN] = 1
    """How many equal steps it has. Its position is the number switched in."""
    step: Annotated[float, measured_in("kvar"), POSITIVE, written_as("300 kvar")]
    """What one step supplies at the bus's nominal voltage."""


class NetworkSpec(Spec):
    file: str | None = None
    """A network saved by pandapower's to_json, relative to the site file, in place of describing one."""
    source: SourceSpec | None = None
    """Where the utility feeds the network."""
    frequency: Annotated[float, measured_in("Hz"), POSITIVE, written_as("60 Hz")] = 50.0
    """Matters only to the capacitance of lines."""
    buses: dict[Label, Kilovolts] = Field(default_factory=dict)
    """Each bus with its nominal voltage, line to line."""
    lines: dict[Label, LineSpec] = Field(default_factory=dict)
    """Overhead lines and cables."""
    transformers: dict[Label, TransformerSpec] = Field(default_factory=dict)
    """Transformers with two windings."""
    switches: dict[Label, SwitchSpec] = Field(default_factory=dict)
    """Switches between buses."""
    taps: dict[Name, TapSpec] = Field(default_factory=dict)
    """Tap changers whose positions are planned."""
    capacitors: dict[Name, CapacitorSpec] = Field(default_factory=dict)
    """Capacitor banks whose positions are planned."""

    @model_validator(mode="after")
    def _file_or_description(self) -> Self:
        if self.file is not None:
            for key in ("source", "frequency", "buses", "lines", "transformers", "switches"):
                if key in self.model_fields_set:
                    raise SpecError("the network comes from 'file'; give either that or this key", key)
        elif self.source is None or not self.buses:
            raise SpecError("give a pandapower 'file', or else 'source' and 'buses'")
        for name in self.capacitors:
            if name in self.taps:
                raise SpecError(f"the name '{name}' is already taken by a tap", "capacitors", name)
        for name in self.transformers:
            if name in self.lines:
                raise SpecError(f"the name '{name}' is already taken by a line", "transformers", name)
        return self
