"""Turns a rate from OpenEI's Utility Rate Database into the keys of a site file's `tariff`."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from ehms.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Who may take the rate, where it came from, and remarks: none of these changes a bill.
_DESCRIPTIVE = {
    "_id", "label", "uri", "name", "utility", "eiaid", "country", "sector", "servicetype", "description",
    "source", "sourceparent", "sourcereference", "startdate", "enddate", "latest_update", "supersedes",
    "supercedes", "revisions", "approved", "is_default", "voltagecategory", "voltageminimum",
    "voltagemaximum", "phasewiring", "mindemand", "maxdemand", "demandunits", "peakkwcapacitymin",
    "peakkwcapacitymax", "peakkwcapacityhistory", "peakkwhusagemin", "peakkwhusagemax",
    "peakkwhusagehistory", "basicinformationcomments", "energycomments", "demandcomments", "minchargeunits",
    "coincidentrateunit", "fixedchargeeaaddl",
}  # fmt: skip


@dataclass
class Imported:
    tariff: dict[str, Any] = field(default_factory=lambda: defaultdict(list))
    ignored: list[str] = field(default_factory=list)
    """Each field that could change a bill and is not honoured."""


def import_urdb(text: str) -> Imported:
    try:
        record = json.loads(
            text, parse_float=lambda digits: int(n) if (n := float(digits)).is_integer() else n
        )
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    if isinstance(record, dict) and "items" in record:
        record = record["items"]
    if isinstance(record, list):
        if len(record) != 1:
            raise InputError(f"holds {len(record)} rates; save the one that applies by itself")
        record = record[0]
    if not isinstance(record, dict) or not any(key.lower().endswith("structure") for key in record):
        raise InputError("is no URDB rate: it has no energyratestructure or demand structure")
    return _Rate({key.lower(): value for key, value in record.items() if value is not None}).imported()


class _Rate:
    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields, self.result = fields, Imported()

    def imported(self) -> Imported:
        for part in (self.energy, self.demand, self.fixed, self.export):
            try:
                part()
            except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
                cause = error if isinstance(error, InputError) else "they are not in URDB's form"
                raise InputError(f"its {part.__name__} fields: {cause}") from None
        self.result.ignored += [
            key for key, value in self.fields.items() if value and key not in _DESCRIPTIVE
        ]
        self.result.tariff = dict(self.result.tariff)
        return self.result

    def tiers(self, key: str, unit: str) -> list[list[tuple[float, float]]]:
        """For each period, where each of its tiers begins and its price."""
        periods = []
        for index, tiers in enumerate(self.fields.pop(key, [])):
            units = {str(tier.get("unit") or unit).strip() for tier in tiers}
            odd = {written for written in units if written.casefold() != unit.casefold()}
            if odd and len(tiers) > 1:
                self.result.ignored.append(f"{key}[{index}]: tiers in {odd.pop()}; only the first is used")
                tiers = tiers[:1]
            if any(tier.get("sell") for tier in tiers):
                self.result.ignored.append(f"{key}[{index}]: sell")
            begins = [0.0, *(float(tier["max"]) for tier in tiers[:-1])]
            prices = [round(float(tier.get("rate") or 0) + float(tier.get("adj") or 0), 12) for tier in tiers]
            periods.append(list(zip(begins, prices, strict=True)))
        return periods

    def windows(self, charge: str, count: int) -> dict[tuple[int, int], list[str]]:
        """For each month and period, its windows."""
        windows = defaultdict(list)
        for kind, days in (("weekday", "mon-fri"), ("weekend", "sat-sun")):
            key = f"{charge}{kind}schedule"
            schedule = self.fields.pop(key, None)
            if not count:
                continue
            if not schedule or [len(month) for month in schedule] != [24] * 12:
                raise InputError(f"{key} must have 24 hours for each of 12 months")
            for month, hours in enumerate(schedule):
                for period, run in groupby(range(24), hours.__getitem__):
                    if period not in range(count):
                        raise InputError(f"{key} names period {period}, which has no rate")
                    run_hours = list(run)
                    windows[month, period].append(
                        f"{_MONTHS[month]} {days} {run_hours[0]:02}:00 .. {run_hours[-1] + 1:02}:00"
                    )
        return windows

    def energy(self) -> None:
        periods = self.tiers("energyratestructure", "kWh")
        windows = self.windows("energy", len(periods))
        # The cheapest tier is the energy price, and blocks add to it.
        least = [min(price for _, price in tiers) for tiers in periods]
        calendar = [{"when": when, "value": least[period]} for (_, period), when in windows.items()]
        self.result.tariff["energy"] = {"periods": calendar, "otherwise": 0, "unit": "$/kWh"}
        extras = [
            tuple((begin, round(p - low, 12)) for begin, p in tiers)
            for tiers, low in zip(periods, least, strict=True)
        ]
        blocks: dict[Any, list[str]] = defaultdict(list)
        for (month, period), when in windows.items():
            if len(extras[period]) > 1:
                blocks[extras[period]] += when
                note = (
                    "energyratestructure: tiers that differ within a month are each counted on their own use"
                )
                if len({extras[p] for m, p in windows if m == month}) > 1 and note not in self.result.ignored:
                    self.result.ignored.append(note)
        for number, (tiers, when) in enumerate(blocks.items(), 1):
            written = [{"above": f"{begin} kWh", "price": f"{price} $/kWh"} for begin, price in tiers]
            self.result.tariff["blocks"].append(
                {"name": f"energy_tiers_{number}", "per": "month", "tiers": written, "when": when}
            )

    def demand(self) -> None:
        for key in ("demandrateunit", "demandrateunits", "flatdemandunit", "flatdemandunits"):
            if (unit := self.fields.pop(key, "kW")) != "kW":
                self.result.ignored.append(f"{key}: {unit} is billed as kW")
        interval = f"{self.fields.pop('demandwindow', 15) or 15} min"

        def add(name: str, tiers: list[tuple[float, float]], **keys: Any) -> None:
            if any(price for _, price in tiers):
                written = [{"above": f"{begin} kW", "price": f"{price} $/kW"} for begin, price in tiers]
                self.result.tariff["demand"].append(
                    {"name": name, "tiers": written, "averaged_over": interval, **keys}
                )

        periods = self.tiers("demandratestructure", "kW")
        windows = self.windows("demand", len(periods))
        for index, tiers in enumerate(periods):
            if when := [text for (_, period), texts in windows.items() if period == index for text in texts]:
                add(f"demand_tou_{index}", tiers, when=when)
        flat, months = self.tiers("flatdemandstructure", "kW"), self.fields.pop("flatdemandmonths", None)
        if flat and (not months or len(months) != 12 or not set(months) <= set(range(len(flat)))):
            raise InputError("flatdemandmonths must name a period that has a rate for each of 12 months")
        ratchet = self.ratchet() if flat else None
        for index, tiers in enumerate(flat):
            if season := [name for name, period in zip(_MONTHS, months, strict=True) if period == index]:
                add(f"demand_flat_{index}", tiers, season=season, ratchet=ratchet)

    def ratchet(self) -> dict[str, Any] | None:
        share, reach = self.fields.pop("lookbackpercent", 0), self.fields.pop("lookbackrange", 0)
        flags = self.fields.pop("lookbackmonths", [])
        months = [name for name, counts in zip(_MONTHS, flags, strict=False) if counts]
        if not share:
            return None
        return {"share": f"{100 * share} %", "periods": reach or 11, "months": months or None}

    def fixed(self) -> None:
        old = self.fields.pop("fixedmonthlycharge", 0)
        amount = self.fields.pop("fixedchargefirstmeter", 0)
        unit = self.fields.pop("fixedchargeunits", "$/month")
        per = {"$/month": "month", "$/day": "day", "$/year": "year"}[unit] if amount else "month"
        if amount or old:
            self.result.tariff["fixed"].append(f"{amount or old} $ per {per}")

    def export(self) -> None:
        rules = self.fields.pop("dgrules", None)
        if self.fields.pop("usenetmetering", False) or rules == "Net Metering":
            self.result.tariff["export"] = {"price": "energy"}
        elif rules:
            self.result.ignored.append(f"dgrules: {rules}")
