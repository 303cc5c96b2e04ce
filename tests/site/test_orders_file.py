import json
from datetime import datetime

import openpyxl
import pytest

from ehms.domain.order import OrderTerms
from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.sites import MONDAY, ehms, tiny_site

MILL = """
stores: {wheat: {unit: t, unlimited: true}, flour: {unit: t}}
processes: {mill: {rate: 0 .. 2 t/h, takes: {wheat: 1}, makes: {flour: 1}, power: 1 kWh/t}}
"""
HEADER = "id,store,amount,due,priority\n"
ORDER = {"A-1": OrderTerms(1.5, MONDAY + 14 * HOUR)}


def read(folder, text=None, entry="orders.csv"):
    if text is not None:
        (folder / "orders.csv").write_text(text, encoding="utf-8")
    return tiny_site(MILL, f"orders={entry}", folder=folder).orders_file.read()["flour"]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "A-1,flour,1.5,2026-06-01T14:00,\n",
        HEADER + "A-1,flour,1500 kg,2026-06-01T16:00+02:00,3.0\nTotal,,1500,,3\n",
        "Open\n\nOrder No.;Customer;Product;QUANTITY [KG];Due Date\nA-1;Bär;Flour;1500;01.06.2026 14:00\n",
        "orderId\tmaterial\tqty\tunit\tdue date\tdue time\nA-1\tflour\t1,5\tt\t2026-06-01\t14:00\n",
        '[{"id": "A-1", "store": "flour", "amount": 1.5, "due": "2026-06-01T14:00Z"}]',
    ],
)
def test_the_usual_ways_to_write_an_order(tmp_path, text):
    assert read(tmp_path, text) == ORDER


def test_the_site_file_can_name_the_columns_the_store_and_the_order_of_dates(tmp_path):
    columns = "{id: Auftrag, amount: Menge, due: Termin}"
    entry = f"{{file: orders.csv, store: flour, date_order: dmy, columns: {columns}}}"
    assert read(tmp_path, "Auftrag;Menge;Termin\nA-1;1,5;01/06/2026 14:00\n", entry) == ORDER


def test_a_workbook_is_read_from_the_sheet_that_has_the_orders(tmp_path):
    book = openpyxl.Workbook()
    for line in range(20):
        book.active.append(["a note", line])
    sheet = book.create_sheet("orders")
    sheet.append(HEADER.strip().split(","))
    sheet.append(["A-1", "flour", 1.5, datetime(2026, 6, 1, 14)])  # noqa: DTZ001
    book.save(tmp_path / "orders.xlsx")
    assert read(tmp_path, entry="orders.xlsx") == ORDER


@pytest.mark.parametrize("separator", ",;\t")
def test_a_header_alone_lists_no_orders(tmp_path, separator):
    assert read(tmp_path, HEADER.replace(",", separator)) == {}


def test_an_id_that_looks_like_a_total_is_an_order(tmp_path):
    rows = "1,flour,1,2026-06-01T14:00\nMAX-2,flour,1,2026-06-01T14:00\n"
    assert list(read(tmp_path, HEADER + rows)) == ["1", "MAX-2"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("id,store,amount\n", "has no column 'due', only 'id', 'store', 'amount'"),
        (HEADER + "a,flur,1,2026-06-01T14:00", "line 2: 'flur' in column 'store' .* did you mean 'flour'"),
        (HEADER + "a,wheat,1,2026-06-01T14:00", "'wheat' in column 'store' is no store that a machine makes"),
        (
            HEADER + "a,flour,-1,2026-06-01T14:00",
            "line 2: '-1' in column 'amount' must be an amount above zero",
        ),
        (HEADER + "a,flour,1 m3,2026-06-01T14:00", "line 2: '1 m3' in column 'amount' cannot be used"),
        (HEADER + "a,flour,1", "line 2: '' in column 'due' is not a time"),
        (HEADER + "a,flour,1,01/06/2026 14:00", "day or month first"),
        (HEADER + "a,flour,1,2026-06-01T14:00,high", "'high' in column 'priority' must be a whole number"),
        (HEADER + ",flour,1,2026-06-01T14:00", "line 2: '' in column 'id' cannot be used"),
        (HEADER + "a,flour,1,2026-06-01T14:00\n" * 2, "line 3: 'a' in column 'id' is listed twice"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_plan_has_the_files_orders_and_is_refused_with_a_bad_file(tmp_path):
    frame = "name: mill\ntimezone: UTC\ntariff: {currency: EUR, energy: 1 EUR/kWh}\norders: orders.csv"
    (tmp_path / "site.yaml").write_text(frame + MILL)
    (tmp_path / "orders.csv").write_text(HEADER + "A-1,flour,5,2026-06-01T01:00,1\n")
    command = ("plan", tmp_path, "--start", "2026-06-01T00:00")
    assert "A-1 flour 5 t 1 06-01 01:00 06-01 02:30 1 h 30 min late" in " ".join(
        ehms(*command).stdout.split()
    )
    assert json.loads(ehms(*command, "--json").stdout)["orders"][0]["late_minutes"] == 90
    (tmp_path / "orders.csv").write_text(HEADER + "A-1,flour,five,2026-06-01T01:00,1\n")
    assert "line 2: 'five' in column 'amount' is not a number" in ehms(*command).stderr
