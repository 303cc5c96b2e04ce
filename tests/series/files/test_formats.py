"""One day of prices, saved in the forms that exports have. Each must give the same series."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from ehms.errors import InputError
from ehms.series.files import Hints, read_series

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = timedelta(hours=1)


def hours(day):
    """Number, start, end and value. The clock labels of `end` are those that the hour began on."""
    first, last = (datetime.fromisoformat(day).replace(tzinfo=BERLIN) + timedelta(days=n) for n in (0, 1))
    starts = [
        datetime.fromtimestamp(t, BERLIN) for t in range(int(first.timestamp()), int(last.timestamp()), 3600)
    ]
    return [
        (n, start, (start.astimezone(UTC) + HOUR).astimezone(BERLIN), n * 1.5 - 4.25)
        for n, start in enumerate(starts, 1)
    ]


def lines(header, row, reverse=False):
    return lambda rows: "\n".join([header, *(row(*cells) for cells in rows[:: -1 if reverse else 1])])


def entsoe(rows):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{v}</price.amount></Point>" for n, _, _, v in rows
    )
    span = f"<start>{rows[0][1].isoformat()}</start><end>{rows[-1][2].isoformat()}</end>"
    period = f"<Period><timeInterval>{span}</timeInterval><resolution>PT60M</resolution>{points}</Period>"
    return f"<D xmlns='urn:x'><TimeSeries>{period}</TimeSeries></D>"


FORMS = {
    "numbered": lines("Date;Hour;Price", lambda n, s, e, v: f"{s:%d.%m.%Y};{n};{str(v).replace('.', ',')}"),
    "hours by the clock": lines("date,HE,p", lambda n, s, e, v: f"{s:%F},{s.hour + 1},{v}"),
    "from zero": lines("year,month,day,hour,p", lambda n, s, e, v: f"{s:%Y,%m,%d},{s.hour},{v}"),
    "ending at 24:00": lines("day,Hour Ending,p", lambda n, s, e, v: f"{s:%m/%d/%Y},{s.hour + 1:02}:00,{v}"),
    "true ends": lines("interval end,p", lambda n, s, e, v: f"{e:%F %H:%M},{v}"),
    "newest first": lines("time\tp", lambda n, s, e, v: f"{s:%d %b %Y %I:%M %p}\t{v}", reverse=True),
    "ranges": lines(
        "TITLE\n\nMTU (CET/CEST),p", lambda n, s, e, v: f"{s:%d/%m/%Y %H:%M} - {e:%d/%m/%Y %H:%M},{v}"
    ),
    "ranges of hours": lines("d,Hours,p", lambda n, s, e, v: f"{s:%F},{s:%H} - {(s.hour + 1) % 24:02},{v}"),
    "last minutes": lines("date,start,end,p", lambda n, s, e, v: f"{s:%F},{s:%H:%M},{s:%H}:59,{v}"),
    "named zones": lines("time,p", lambda n, s, e, v: f"{s:%F %H:%M %Z},{v}"),
    "epoch": lines("timestamp,p", lambda n, s, e, v: f"{s.timestamp():.0f},{v}"),
    "a total": lambda rows: lines("time,p", lambda n, s, e, v: f"{s.isoformat()},{v}")(rows) + "\nTotal,99",
    "records": lambda rows: json.dumps(
        {"a": {"data": [{"at": s.isoformat(), "x": {"p": v}} for _, s, _, v in rows]}}
    ),
    "lists": lambda rows: json.dumps(
        {"unix_seconds": [int(r[1].timestamp()) for r in rows], "p": [r[3] for r in rows]}
    ),
    "pairs": lambda rows: json.dumps({"series": [[int(s.timestamp()) * 1000, v] for _, s, _, v in rows]}),
    "mapping": lambda rows: json.dumps({s.isoformat(): v for _, s, _, v in rows}),
    "entsoe": entsoe,
}


def wanted(rows):
    return [(start.timestamp(), end.timestamp(), value) for _, start, end, value in rows]


@pytest.mark.parametrize("day", ["2026-07-13", "2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_on_a_plain_day_and_when_the_clocks_change(form, day, tmp_path):
    (tmp_path / "f").write_text(FORMS[form](hours(day)))
    assert read_series(tmp_path / "f", BERLIN).series.intervals() == wanted(hours(day))


def test_a_row_for_each_day(tmp_path):
    rows = hours("2026-07-13")
    header, values = ";".join(f"{s:%H:%M}" for _, s, _, _ in rows), ";".join(str(row[3]) for row in rows)
    (tmp_path / "f").write_text(f"Load in kW\nDatum;{header}\n13.07.2026;{values}")
    read = read_series(tmp_path / "f", BERLIN)
    assert (read.series.intervals(), read.unit) == (wanted(rows), "kW")


def test_a_workbook_with_real_dates_and_a_second_table(tmp_path):
    book, rows = openpyxl.Workbook(), hours("2026-10-25")
    for sheet in (book.active, book.create_sheet("other")):
        sheet.append(["Day", "From", "Price (€/MWh)"])
        for _, start, _, value in rows:
            sheet.append([start.date(), start.time(), value])
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read_series(tmp_path / "f.xlsx", BERLIN)
    read = read_series(tmp_path / "f.xlsx", BERLIN, Hints(sheet="other"))
    assert (read.series.intervals(), read.unit) == (wanted(rows), "EUR/MWh")


def test_without_a_zone_the_option_is_named(tmp_path):
    (tmp_path / "f").write_text(FORMS["true ends"](hours("2026-07-13")))
    with pytest.raises(InputError, match="--timezone"):
        read_series(tmp_path / "f", None)
