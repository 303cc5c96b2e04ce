"""A file of measurements as samples. Says which column it took for what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ehms.errors import InputError
from ehms.fitting.samples import VOLTAGE, Measured, Samples, Side
from ehms.series.files import open_table
from ehms.series.files.numbers import is_missing, read_numbers
from ehms.series.files.table import Column, Table, names
from ehms.series.grid import Array
from ehms.units import check_unit, converts, factor

_USUAL_NAMES = {
    "rate": ("rate", "flow", "flow_rate", "discharge", "throughput"),
    "level": ("level",),
    "power": ("power", "active_power", "real_power"),
    "reactive": ("reactive_power", "reactive"),
    "voltage": ("voltage", "v"),
    "on": ("on", "running"),
}
_RESERVED = ("q", "v", "on", "rate", "level", "made", "power", "demand")
_STATES = dict.fromkeys(("1", "true", "on", "yes", "running"), 1.0) | dict.fromkeys(
    ("0", "false", "off", "no", "stopped"), 0.0
)
# Some data loggers write units in capitals only.
_CAPITALS = {
    unit.upper(): unit
    for unit in ("m3/h", "t/h", "kg/h", "l/s", "l/min", "m3", "kvar", "Mvar", "kV", "Hz", "rpm")
}
_PLAUSIBLE_PU = (0.5, 1.5)
_MOST_CONTROLS = 4
_NONE = "none"


@dataclass(frozen=True)
class Choices:
    """The columns that the user named; "none" for one that is not to be looked for."""

    rate: str | None = None
    level: str | None = None
    power: str | None = None
    reactive: str | None = None
    voltage: str | None = None
    on: str | None = None
    controls: Sequence[str] = ()
    """Each COLUMN or NAME=COLUMN; likewise `takes` and `makes`."""
    takes: Sequence[str] = ()
    makes: Sequence[str] = ()
    nominal_volts: float | None = None


def read_measurements(path: Path, choices: Choices) -> Samples:
    table = open_table(path)
    controls = _named(table, choices.controls)
    sides: dict[Side, Sequence[str]] = {"takes": choices.takes, "makes": choices.makes}
    flows = {(side, name): c for side, given in sides.items() for name, c in _named(table, given).items()}
    found = _roles(table, choices, [*controls.values(), *flows.values()])
    uses = [*found.items(), *controls.items(), *((" ".join(key), c) for key, c in flows.items())]
    used = [column for _, column in uses]
    for column in used:
        # What a process makes is often the very flow that is its rate.
        if [c for c in (*found.values(), *controls.values()) if c is column][1:]:
            raise InputError(f"{path}: column '{column.name}' is given for two things")
    main = next((role for role in ("rate", "level") if role in found), None)
    if main is None and choices.rate != _NONE:
        raise InputError(
            f"{path}: which of {names(table.columns)} is the rate? Give --rate COLUMN,"
            " --level COLUMN for a store, or '--rate none' for a machine with one speed"
        )
    if not flows and not found.keys() & {"power", "reactive"}:
        raise InputError(f"{path}: which of {names(table.columns)} is the power? Give --power COLUMN")

    samples = Samples(str(path), main, {}, {})
    if main:
        samples.variables[main] = _rate(found[main]) if main == "rate" else _not_negative(found[main], "t")
    if "voltage" in found:
        samples.variables[VOLTAGE] = _voltage(found["voltage"], choices.nominal_volts)
    if len(controls) > _MOST_CONTROLS:
        raise InputError(f"--control: a curve can have at most {_MOST_CONTROLS} controls")
    for name, column in controls.items():
        if name.casefold() in _RESERVED or not name.isidentifier():
            raise InputError(
                f"'{name}' cannot be the name of a control; write --control 'NAME={column.name}'"
            )
        samples.variables[name] = _not_negative(column, None)
    for role, key, unit in (("power", "power", "kW"), ("reactive", "reactive_power", "kvar")):
        if role in found:
            samples.powers[key] = Measured(_numbers(found[role]) * _factor(found[role], unit), unit)
    samples.flows = {key: _flow(column) for key, column in flows.items()}
    samples.on = _states(found["on"]) if "on" in found else None
    samples.notes.append("columns: " + ", ".join(f"{role} = '{column.name}'" for role, column in uses))
    if unused := [column for column in table.columns if column not in used]:
        samples.notes.append(f"not used: {names(unused)}")
    return samples


def _bare_name(column: Column) -> str:
    name = re.sub(r"[\[(].*", "", column.name)
    if name == column.name and column.unit:
        name = re.sub(rf"(?:\bin )?{re.escape(column.unit)}$", "", name, flags=re.IGNORECASE)
    return "_".join(re.findall(r"[^\W_]+", name))


def _named(table: Table, given: Sequence[str]) -> dict[str, Column]:
    columns = {}
    for text in given:
        name, _, wanted = text.rpartition("=")
        column = table.column(wanted)
        name = name.strip() or _bare_name(column).lower()
        if name in columns:
            raise InputError(f"'{name}' is given twice; write NAME=COLUMN to tell them apart")
        columns[name] = column
    return columns


def _roles(table: Table, choices: Choices, taken: list[Column]) -> dict[str, Column]:
    if choices.level not in (None, _NONE) and choices.rate not in (None, _NONE):
        raise InputError("give either --rate, for a process, or --level, for a store")
    given = {role: name for role in _USUAL_NAMES if (name := getattr(choices, role))}
    found = {role: table.column(name) for role, name in given.items() if name != _NONE}
    for role, usual in _USUAL_NAMES.items():
        if role in given or (role in ("rate", "level") and found.keys() & {"rate", "level"}):
            continue
        free = [c for c in table.columns if c not in found.values() and (role == "rate" or c not in taken)]
        fitting = [column for column in free if _bare_name(column).casefold() in usual]
        if len(fitting) > 1:
            raise InputError(f"{table.path}: {names(fitting)} could each be '{role}'; choose with --{role}")
        if fitting:
            found[role] = fitting[0]
    return found


def _fault(column: Column, cause: object) -> InputError:
    return InputError(f"{column.path}: column '{column.name}': {cause}")


def _numbers(column: Column) -> Array:
    return np.array(read_numbers(column))


def _unit(column: Column, example: str | None) -> str:
    """The column's unit. It is required if there is an `example` to suggest."""
    if column.unit is None and example:
        raise _fault(column, f"state its unit in the header, such as '{column.name} [{example}]'")
    unit = column.unit or ""
    try:
        return check_unit(_CAPITALS.get(unit, unit))
    except InputError as error:
        raise _fault(column, error) from None


def _factor(column: Column, target: str) -> float:
    unit = _unit(column, target)
    try:
        return factor(unit, target)
    except InputError as error:
        raise _fault(column, error) from None


def _not_negative(column: Column, example: str | None) -> Measured:
    unit, values = _unit(column, example), _numbers(column)
    # A meter at rest may read a little below zero.
    for row in np.flatnonzero(values < -0.05 * np.nanmax(values, initial=0)):
        raise column.error(int(row), "is negative; correct it, or leave the cell empty")
    return Measured(np.maximum(values, 0), unit)


def _rate(column: Column) -> Measured:
    rate = _not_negative(column, "t/h")
    if any(converts(rate.unit, amount) for amount in ("t", "m3", "pcs", "kWh")):
        raise _fault(column, f"{rate.unit} is not a rate; give it per unit of time, such as t/h")
    return rate


def _flow(column: Column) -> Measured:
    flow = _rate(column)
    if not any(converts(f"({flow.unit}) h", amount) for amount in ("t", "m3", "pcs", "kWh", "m", "m2")):
        raise _fault(column, f"{flow.unit} is not a flow of material, such as t/h")
    return flow


def _voltage(column: Column, nominal_volts: float | None) -> Measured:
    unit = {"p.u.": "pu", "p.u": "pu", "PU": "pu"}.get(column.unit or "") or _unit(column, "pu")
    if converts(unit, ""):
        values = _numbers(column) * factor(unit, "pu")
    elif nominal_volts is None and converts(unit, "V"):
        raise _fault(column, "give the voltage that is 1 pu, such as --nominal-voltage 400V")
    else:
        values = _numbers(column) * _factor(column, "V") / (nominal_volts or 1)
    # Zero is what a meter behind the contactor reads while the machine is off.
    values[np.abs(values) < 0.01 * np.nanmax(values, initial=0)] = np.nan
    for row in np.flatnonzero((values < _PLAUSIBLE_PU[0]) | (values > _PLAUSIBLE_PU[1])):
        raise column.error(int(row), f"is {values[row]:.3g} pu; check it, its unit and --nominal-voltage")
    if (values > 0).any() and not 0.8 < (usual := np.nanmedian(values)) < 1.2:
        raise _fault(column, f"is about {usual:.2f} pu; check --nominal-voltage (phase or line to line?)")
    return Measured(values, "pu")


def _states(column: Column) -> Array:
    states = [_STATES.get(re.sub(r"[.,]0+$", "", cell.casefold()), np.nan) for cell in column.cells]
    for row in np.flatnonzero(np.isnan(states)):
        if not is_missing(column.cells[row]):
            raise column.error(int(row), "is neither on nor off; write 1 or 0")
    return np.array(states)
