"""How a simulated run ended, for people."""

from collections.abc import Mapping
from typing import Any

from ehms.cli.console import print_table
from ehms.planning.plan import PlannedShortfall
from ehms.units import figure
from ehms.web.reports import bills

_MOST_SHORTFALLS = 10


def print_bills(summary: dict[str, Any], titles: Mapping[str, str]) -> None:
    print_table(*bills(summary, titles), numbers_from=1)
    if (blind := summary["baseline_cost"]) is not None:
        saving = blind - summary["cost"]
        share = f" ({abs(saving / blind):.1%})" if blind else ""
        print(f"{'Saved' if saving >= 0 else 'Lost':8} {abs(saving):,.2f} {summary['currency']}{share}")


def print_verdict(summary: dict[str, Any]) -> None:
    for store, made in summary["produced"].items():
        print(f"Made     {figure(made['amount'])} {made['unit']} of {store}")
    for violation in summary["violations"]:
        print("BROKEN   {name} {rule} at {time}".format(**violation))
    if not summary["violations"]:
        print("Rules    none broken")
    for shortfall in summary["shortfalls"][:_MOST_SHORTFALLS]:
        print(f"MISSED   {PlannedShortfall(**shortfall)}")
    if more := summary["shortfalls"][_MOST_SHORTFALLS:]:
        print(f"MISSED   and {len(more)} more")
