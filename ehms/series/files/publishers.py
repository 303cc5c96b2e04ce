"""What publishers document but leave out of their files. All else is inferred from the file."""

import re
from dataclasses import dataclass

from ehms.series.files.hints import DateOrder, Stamps
from ehms.series.files.table import Table

_PRICE = "price|lmp|lbmp"


@dataclass(frozen=True)
class Convention:
    publisher: str = ""
    marks: tuple[str, ...] = ()
    """Patterns that must all occur in the titles and the column names, in lower case and without blanks."""
    zone: str | None = None
    date_order: DateOrder | None = None
    stamps: Stamps | None = None
    units: tuple[tuple[str, str], ...] = ()
    """Patterns of column names, with their units."""

    def unit_of(self, column: str) -> str | None:
        return next((unit for pattern, unit in self.units if re.search(pattern, column.casefold())), None)


_CONVENTIONS = (
    Convention(
        "AEMO",
        ("settlementdate", "region"),
        "Etc/GMT-10",
        "dmy",
        "end",
        (("rrp", "AUD/MWh"), ("demand", "MW")),
    ),
    Convention(
        "CAISO",
        ("intervalstarttimegmt", "lmptype"),
        "America/Los_Angeles",
        units=(("^(mw|value|prc)$", "USD/MWh"),),
    ),
    Convention("ENTSO-E", (r"\|mtu",), date_order="dmy"),
    Convention(
        "ERCOT",
        ("deliverydate|operday", "dstflag|repeatedhourflag|settlementpoint"),
        "America/Chicago",
        "mdy",
        units=((_PRICE, "USD/MWh"),),
    ),
    Convention(
        "IESO", ("hoep|ontariodemand",), "Etc/GMT+5", stamps="end", units=(("demand", "MW"), ("", "CAD/MWh"))
    ),
    Convention("Nord Pool", ("elspot",), "Europe/Berlin", "dmy"),
    Convention("Nord Pool", ("multi(area|index)entries",), units=(("", "Currency/MWh"),)),
    Convention(
        "NYISO",
        ("timestamp", r"\|ptid"),
        "America/New_York",
        "mdy",
        units=((r"\$", "USD/MWh"), ("load", "MW")),
    ),
    Convention("Octopus Energy", ("value(inc|exc)vat",), units=(("", "GBp/kWh"),)),
    Convention(
        "PJM",
        ("datetime(beginning|ending)(utc|ept)",),
        "America/New_York",
        "mdy",
        units=((_PRICE, "USD/MWh"), ("mw", "MW")),
    ),
    Convention("SMARD", ("(original|berechnete|calculated)(auflösung|resolution)",), "Europe/Berlin"),
)


def convention_of(table: Table) -> Convention:
    text = re.sub(
        r"[\s_]", "", "|".join(["", *table.titles, *(column.name for column in table.columns)]).casefold()
    )
    return next(
        (
            convention
            for convention in _CONVENTIONS
            if all(re.search(mark, text) for mark in convention.marks)
        ),
        Convention(),
    )
