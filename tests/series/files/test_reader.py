from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ehms.errors import InputError
from ehms.series.clock import iso, local, parse_time
from ehms.series.files import Hints, read_series
from tests.sites import shared

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def read(tmp_path):
    def read_rows(*rows, zone=BERLIN, column=None, **hints):
        (tmp_path / "s.csv").write_text("\n".join(rows), encoding="utf-8")
        return read_series(tmp_path / "s.csv", zone, Hints(column, **hints))

    return read_rows


def spans(file):
    return [(iso(start)[11:16], iso(end)[11:16], value) for start, end, value in file.series.intervals()]


@pytest.mark.parametrize(
    "rows",
    [
        ["time,price", "2026-07-13T14:00+02:00,1.5", "2026-07-13T15:00+02:00,2"],
        ["2026-07-13T13:00Z,2", "2026-07-13T12:00Z,1.5", "2026-07-13T13:00Z,2.0"],
        ["Preise", "", "Zeit;Preis", "13.07.26 14:00;1,5", "13.07.26 15:00;2"],
        ["time,price", "7/13/2026 2:00 PM,1.5", "7/13/2026 3:00 PM,2"],
        ["time,price", "13-Jul-2026 13:59:59.999,1.5", "13-Jul-2026 15:00,2"],
        ["time,price", '"July 13, 2026 2 pm",1.5', '"July 13, 2026 3 pm",2'],
        ["Date,Time,Price", "13/07/2026,14:00,1.5", "13/07/2026,15:00,2"],
        ["time (UTC),price,note", "2026-07-13 12:00,1.5,ok", "2026-07-13 13:00,2,"],
        [",time,price", "0,2026-07-13 14:00,1.5", "1,2026-07-13 15:00,2"],
        ["VALUE,END,START", "1.5,2026-07-13 15:00,2026-07-13 14:00", "2,2026-07-13 16:00,2026-07-13 15:00"],
    ],
)
def test_spellings_give_the_same_series(read, rows):
    noon = parse_time("2026-07-13T12:00Z")
    assert read(*rows).series.intervals() == [(noon, noon + 3600, 1.5), (noon + 3600, noon + 7200, 2)]


def test_the_unit_comes_with_the_chosen_column(read):
    rows = ["time,price [EUR/MWh],load (kW)", "2026-07-13 14:00,1,5", "2026-07-13 15:00,2,6"]
    file = read(*rows, column="Load")
    assert (file.unit, file.series.values.tolist()) == ("kW", [5, 6])
    with pytest.raises(InputError, match=r"--column.*: 'price \[EUR/MWh\]', 'load \(kW\)'"):
        read(*rows)
    assert read("time,price,unit", "2026-07-13 14:00,1,ct/kWh", "2026-07-13 15:00,2,ct/kWh").unit == "ct/kWh"


@pytest.mark.parametrize(
    ("starts", "lengths"),
    [
        ([0, 60, 180], [60, 60, 60]),
        ([0, 120, 180], [60, 60, 60]),
        ([0, 120, 240, 300, 360], [60] * 5),
        ([0, 60, 120, 135, 150, 180], [60, 60, 15, 15, 15, 15]),
        ([0, 60, 120, 150, 165, 180], [60, 60, 15, 15, 15, 15]),
        ([0, 15, 30, 90, 105], [15] * 5),
        ([0, 15, 30, 60, 90, 105], [15] * 6),
        ([0, 15, 30, 45, 60, 120, 180, 240, 300], [15] * 4 + [60] * 5),
        ([0, 240, 480], [240] * 3),
    ],
)
def test_a_missing_row_is_a_gap_and_a_new_resolution_is_not(read, starts, lengths):
    series = read("time,price", *(f"2026-07-13 {m // 60:02}:{m % 60:02},1" for m in starts)).series
    assert ((series.ends - series.starts) / 60).tolist() == lengths


def test_a_missing_value_is_a_gap(read):
    file = read("time,price", "2026-07-13T01:00Z,1", "2026-07-13T02:00Z,n/a", "2026-07-13T03:00Z,0")
    assert spans(file) == [("01:00", "02:00", 1), ("03:00", "04:00", 0)]


@pytest.mark.parametrize("midnight", ["2026-03-29T00:00+01:00", "2026-10-25T00:00+02:00"])
@pytest.mark.parametrize("step", [900, 3600])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("with_ends", [False, True])
def test_local_times_across_a_clock_change(read, midnight, step, order, with_ends):
    starts = parse_time(midnight) + step * np.arange(5 * 3600 // step)
    expected = [(start, start + step, number) for number, start in enumerate(starts.tolist())]
    rows = [
        ",".join([*(f"{local(moment, BERLIN):%F %R}" for moment in row[: 1 + with_ends]), str(row[2])])
        for row in expected
    ]
    header = "start,end,value" if with_ends else "time,value"
    assert read(header, *rows[::order]).series.intervals() == expected


def test_the_autumn_hour_may_carry_the_same_label_twice(read):
    rows = [f"2026-10-25,0{hour}:00,0{hour + 1}:00,{value}" for value, hour in enumerate([1, 2, 2, 3])]
    assert spans(read("date,from,to,price", *rows))[1:3] == [("00:00", "01:00", 1), ("01:00", "02:00", 2)]


def test_days_follow_the_local_clock(read):
    series = read("date,price", "2026-10-22,1", "2026-10-24,2", "2026-10-25,3").series
    assert ((series.ends - series.starts) / 3600).tolist() == [24, 24, 25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["01/02/2026 00:00,1", "01/02/2026 01:00,2"], "line 2.*2026-01-02 or 2026-02-01"),
        (["13/02/2026 00:00,1", "02/14/2026 01:00,2"], "line 3.*another order"),
        (["2026-02-30 00:00,1", "2026-02-30 01:00,2"], "line 2.*no date"),
        (["2026-07-13 14:00,1", "2026-07-13 25:00,2"], "line 3.*no valid time"),
        (["2026-07-13 14:00,1", "2026-07-13 14:00,2"], "line 3.*'2', but '1' on line 2"),
        (["2026-03-29 01:00,1", "2026-03-29 02:00,2"], "line 3.*does not exist"),
        (["2026-10-25 01:00,1", "2026-10-25 02:00,2", "2026-10-25 03:00,2"], "line 3.*occurs twice"),
        ([f"2026-10-25 0{hour}:00,1" for hour in (2, 0, 3, 2, 1)], "occurs twice"),
        (["2026-07-13 14:00,1"], "length is unknown"),
        (["2026-01-01,1", "2026-02-01,2"], "over a day"),
        (["2026-07-13 14:00,1", "2026-07-13 14:07,1", "2026-07-13 15:00,1"], "even spacing"),
        (["2026-07-13 00:00,1", "2026-07-13 12:00,1", "2026-07-13 24:00,2"], "--stamps"),
        ([f"2026-07-{stamp}:00,1" for stamp in ("13 08", "13 16", "14 00")], "end of an interval"),
        (["soon,1", "2026-07-13 14:00,2", "2026-07-13 15:00,3"], "line 2: 'soon'"),
        (["2026-07-13 14:00,1", "Total,3", "2026-07-13 15:00,2"], "line 3: 'Total'"),
        (["2026-07-13 14:00,", "2026-07-13 15:00,"], "'price' holds no values"),
    ],
)
def test_unclear_rows_are_refused(read, rows, message):
    with pytest.raises(InputError, match=r"s\.csv.*" + message):
        read("time,price", *rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["time (EST),price", "2026-07-13 14:00,1", "2026-07-13 15:00,2"], "another zone"),
        (["date,hour,price", "2026-07-13,5,1", "2026-07-13,6,2"], "--stamps"),
        (["time,zone,price", "2026-07-13 14:00,N,1", "2026-07-13 14:00,S,2"], "--where zone=.*: N, S"),
        (["start,end,value", "2026-07-13 14:00,2026-07-13 14:00,1"], "not a time after the start"),
        (["date,start,end,v", "2026-07-13,14:00,16:00,1", "2026-07-13,15:00,17:00,1"], "overlaps.*line 3"),
        (["a,b,value", "2026-07-13 14:00,2026-07-13 15:00,1"], "keep one column 'start'"),
        (["time,cost,id", "2026-07-13 14:00,$1,7", "2026-07-13 15:00,$2,8"], "--column"),
    ],
)
def test_unclear_columns_are_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(*rows)


def test_a_published_day_keeps_its_offset():
    series = read_series(shared("days/ontario_2011-10-12.csv"), UTC).series
    start = parse_time("2011-10-12T05:00Z")
    assert (len(series), series.intervals()[0]) == (24, (start, start + 3600, 33.81))
