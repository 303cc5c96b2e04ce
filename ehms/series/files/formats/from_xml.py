"""ENTSO-E's market documents and Green Button's feeds as tables."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from ehms.errors import InputError
from ehms.series.clock import iso, parse_duration, parse_time
from ehms.series.files.table import Table, table_of_records

_MEASURES = {"MAW": "MW", "MWH": "MWh", "KWH": "kWh", "KWT": "kW"}
_ESPI_UNITS = {
    "38": "W",
    "61": "VA",
    "63": "var",
    "71": "VAh",
    "72": "Wh",
    "73": "varh",
    "42": "m3",
    "169": "therm",
}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_REGISTER_READINGS = ("1", "3", "9")
_MOST_POINTS = 1_000_000


def xml_table(path: Path, text: str) -> Table:
    if re.search("<!(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError(f"{path}: is a web page, or XML with a DOCTYPE, and not a series")
    try:
        root = fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        records = [*_market_points(root), *_meter_readings(root)]
    except ParseError as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    except (ValueError, OverflowError, OSError) as error:
        raise InputError(f"{path}: {error}") from None
    if not records:
        said = f"; it says: {reason}" if (reason := root.findtext(".//Reason/text")) else ""
        raise InputError(f"{path}: holds neither an ENTSO-E time series nor Green Button readings{said}")
    return table_of_records(path, records, values="value")


def _text(element: Element, path: str) -> str:
    if not (text := (element.findtext(path) or "").strip()):
        raise InputError(f"a <{element.tag}> lacks its <{path.rpartition('/')[2]}>")
    return text


def _market_points(root: Element) -> Iterator[dict[str, str]]:
    for series in root.iter("TimeSeries"):
        facts = {
            element.tag: element.text.strip()
            for element in series.iter()
            if element.text and element.text.strip()
        }
        measure = next(
            (value for tag, value in facts.items() if tag.lower().endswith("measure_unit.name")), ""
        )
        unit = "/".join(filter(None, (facts.get("currency_Unit.name"), _MEASURES.get(measure, measure))))
        labels = {
            "area": next((value for tag, value in facts.items() if tag.endswith("Domain.mRID")), ""),
            "sequence": next(
                (value for tag, value in facts.items() if tag.endswith("Component.position")), ""
            ),
            "contract": facts.get("contract_MarketAgreement.type", ""),
            "type": facts.get("psrType", facts.get("businessType", "")),
        }
        for period in series.iter("Period"):
            start, end = (parse_time(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
            step = parse_duration(resolution := _text(period, "resolution"))
            if not step > 0 or (end - start) / step > _MOST_POINTS:
                raise InputError(f"a period has too many points of {resolution}")
            points = {
                int(_text(point, "position")): next(
                    (
                        element.text or ""
                        for element in point
                        if element.tag.lower().endswith(("price.amount", "quantity"))
                    ),
                    "",
                )
                for point in period.iter("Point")
            }
            value = ""
            for position in range(1, round((end - start) / step) + 1):
                # Under curve type A03, a point that is left out repeats the one before.
                value = points.get(position, value if facts.get("curveType") == "A03" else "")
                times = {"start": iso(start + (position - 1) * step), "end": iso(start + position * step)}
                yield {**times, "value": value.strip(), "unit": unit, "resolution": resolution, **labels}


def _meter_readings(root: Element) -> Iterator[dict[str, str]]:
    entries = [
        (entry, {link.get("rel"): link.get("href", "") for link in entry.iter("link")})
        for entry in root.iter("entry")
    ]
    types = {
        links.get("self"): reading_type
        for entry, links in entries
        if (reading_type := entry.find(".//ReadingType")) is not None
    }
    meters = {
        links.get("self", ""): types[link.get("href")]
        for entry, links in entries
        if entry.find(".//MeterReading") is not None
        for link in entry.iter("link")
        if link.get("href") in types
    }
    for entry, links in entries or [(root, {})]:
        if entry.find(".//IntervalReading") is None:
            continue
        meter = next(
            (href for href in meters if (links.get("self") or links.get("up", "")).startswith(f"{href}/")), ""
        )
        if not meter and len(types) > 1:
            raise InputError("a block of readings is linked to none of its several reading types")
        kind = meters[meter] if meter else next(iter(types.values()), Element("ReadingType"))
        if kind.findtext("accumulationBehaviour") in _REGISTER_READINGS:
            continue  # the meter's running total
        power, code = kind.findtext("powerOfTenMultiplier") or "0", kind.findtext("uom") or ""
        for reading in entry.iter("IntervalReading"):
            start = int(_text(reading, "timePeriod/start"))
            yield {
                "start": iso(start),
                "end": iso(start + int(_text(reading, "timePeriod/duration"))),
                "value": f"{value.strip()}e{power.strip()}" if (value := reading.findtext("value")) else "",
                "unit": _ESPI_UNITS.get(code, code and f"uom {code}"),
                "flow": _FLOWS.get(kind.findtext("flowDirection") or "", ""),
                "meter": meter,
            }
