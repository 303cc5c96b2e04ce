import math

import pytest

from ehms.errors import InputError
from ehms.series.files import open_table
from ehms.series.files.headers import stated_unit
from ehms.series.files.numbers import read_numbers


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return open_table(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "flow,power\n1.5,20\n2.5,30",
        "flow;power\n1,5;20\n2,5;30\n",
        "sep=;\nflow;power;\n1,5;20;\n;;\n2,5;30;\n",
        "FLOW\tPower [kW]\n 1.5 \t20\n2.5\t30\n",
        'Pump test\nSerial,4711\n\n"flow", "power"\n"1,5",20\n# retest\n"2,5",30\n',
        "flow|power\n1.5|20\nflow|power\n2.5|30\n",
        "flow,power\nm3/h,kW\n1.5,20\n2.5,30\n",
        "run,flow,power\n#1,1.5,20\n#2,2.5,30\n",
    ],
)
def test_a_table_needs_no_times(table, text):
    read = table(text)
    assert [read_numbers(read.column(name)) for name in ("flow", "power")] == [[1.5, 2.5], [20, 30]]


def test_cells_know_their_lines(table):
    assert table('title\n\na,b\n1,"two\nlines"\n\n3,x\n').column("a").lines == [4, 7]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1.234", "5,5"], [1234, 5.5]),
        (["1.234", "5.5"], [1.234, 5.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234.5", "1'000"], [1234.5, 1000]),
        (["1\u00a0234,5", "1,5E3"], [1234.5, 1500]),
        (["−2", "(3.5)", "4-", "+.5"], [-2, -3.5, -4, 0.5]),
        (["n/a", "-", "", "#N/A", "0"], [math.nan] * 4 + [0]),
    ],
)
def test_the_column_decides_the_decimal_mark(table, cells, numbers):
    column = table("a;b\n" + "".join(f"1;{cell}\n" for cell in cells)).column("b")
    assert read_numbers(column) == pytest.approx(numbers, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;7\n2;1.234", r"line 3: '1\.234'.*write 1234 or 1\.2340"),
        ('a,b\n1,"1,234"', "line 2.*decimals or thousands"),
        ("a;b\n1;1.5\n2;2,5", "line 3.*another decimal mark"),
        ("a,b\n1,inf", "not a number"),
        ("a,b\n1,1e999", "too large"),
        ("a,b,\n1,38,5", "line 2.*has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote is not closed"),
        ("a,b,b\n1,2,3", "a name of its own"),
        ("a,bb\n1,2", "did you mean 'bb'"),
        ("a,b\n", "no rows of data"),
        ("\n", "is empty"),
    ],
)
def test_unclear_tables_are_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        read_numbers(table(text).column("b"))


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("price [EUR/MWh]", "EUR/MWh"),
        ("PRICE [EUR/MWH]", "EUR/MWh"),
        ("load (net) (kW)", "kW"),
        ("price in ct/kWh", "ct/kWh"),
        ("price_eur_per_mwh", "EUR/MWh"),
        ("Usage_kWh", "kWh"),
        ("load [furlongs]", "furlongs"),
        ("load [mW]", "mW"),
        ("price (day-ahead)", None),
        ("flow", None),
    ],
)
def test_units_in_headers(name, unit):
    assert stated_unit(name) == unit
