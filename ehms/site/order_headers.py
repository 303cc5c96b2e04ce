"""What an orders file says about its columns. A remark that is not understood may change their meaning."""

import re

from ehms.errors import InputError
from ehms.series.files.headers import in_usual_case
from ehms.series.files.table import Column, Table
from ehms.units import check_unit, converts

# Planning systems often write units in capitals. These cannot be mistaken for another.
_IN_ANY_CASE = ("t", "kg", "lb", "lbs", "l", "hl", "m3", "gal", "pcs", "tonnes", "litres", "liters", "pieces")
_ZONE = re.compile(
    r"(?i:UTC|GMT)( ?[-+]\d\d?(:?\d\d)?)?|(Africa|America|Asia|Australia|Europe|Pacific)/[\w/]+"
    r"|(CE|EE|WE)S?T|MES?Z|[ECMP][SDP]T|AE[SD]T|[BIJK]ST"
)
# The cells themselves show these.
_HARMLESS_FOR_TIMES = re.compile(
    r"(?i)local( time)?|date|time|iso( ?8601)?|((?P<letter>[ymdhs])(?P=letter){1,3}[-./: T]?)+"
)


def spelt(unit: str) -> str:
    return unit.lower() if unit.lower() in _IN_ANY_CASE else in_usual_case(unit)


def amount_unit(text: str, *like: str) -> str | None:
    """The unit that a text is, if goods are measured in it, or if it converts to one of those given."""
    try:
        unit = check_unit(spelt(text))
        return unit if unit and any(converts(unit, other) for other in ("kg", "l", "pcs", *like)) else None
    except InputError:
        return None


def header_unit(column: Column, has_default: bool) -> str | None:
    """The unit in "Qty (KG)", "amount [in kg]" or "Menge kg". A default excuses other remarks."""
    last_word = re.split(r"[\s_/]+", re.sub(r"[\[(].*", "", column.name).strip())[-1]
    found = amount_unit(last_word) or (column.unit if not _remarks(column) else None)
    for remark in _remarks(column):
        if unit := amount_unit(re.sub(r"(?i)^in ", "", remark), "kWh", "m", "h"):
            found = unit
        elif not has_default:
            raise _unknown(column, remark, "unit", "write one such as [kg], or give orders.unit")
    return found


def title_unit(table: Table, wanted: str) -> str | None:
    """The unit in a title such as "All quantities in kg", or at the top of a JSON document."""
    named = re.findall(r"(?i)(?:\bin |\bunits?\W+|[\[(])(\w+)", " ".join(table.titles))
    named += [text for key, text in table.facts.items() if "unit" in key.casefold()]
    return next(filter(None, (amount_unit(text, wanted) for text in named)), None)


def is_zone(text: str) -> bool:
    return all(map(_ZONE.fullmatch, text.split("/"))) or bool(_ZONE.fullmatch(text))


def check_due_header(column: Column, has_default: bool) -> None:
    for remark in _remarks(column):
        if not (has_default or is_zone(remark) or _HARMLESS_FOR_TIMES.fullmatch(remark)):
            raise _unknown(column, remark, "time zone", "write one such as (UTC), or give orders.timezone")


def check_priority_header(column: Column) -> None:
    for remark in _remarks(column):
        if not re.fullmatch(r"(?i)1 ?(-|–|to|\.\.) ?[2-5]|1 ?= ?high(est)?", remark):
            fix = "if 1 is the highest, name the whole header under orders.columns.priority"
            raise _unknown(column, remark, "range of priorities", fix)


def _remarks(column: Column) -> list[str]:
    return [text.strip() for text in re.findall(r"[\[(]([^\])]*)", column.name) if text.strip()]


def _unknown(column: Column, remark: str, sort: str, fix: str) -> InputError:
    cause = f"has '{remark}' in its header, which is no known {sort}; {fix}"
    return column.error(0, cause) if column.cells else InputError(f"{column.path}: '{column.name}' {cause}")
