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


DUE = "2026-06-01 14:00"


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("Quantity (KG),due", f"1500,{DUE}", ""),
        ("Quantity (in kg),due (YYYY-MM-DD hh:mm)", f"1500,{DUE}", ""),
        ("Menge kg,due", f"1500,{DUE}", "columns: {amount: Menge kg}"),
        ("qty,UoM,due", f"1500,kg,{DUE}", ""),
        ("qty,Units,due", f"1500,Kg,{DUE}", ""),
        ("qty (net),due", f"1500,{DUE}", "unit: kg"),
        ("qty,due (UTC+2)", "1.5,2026-06-01 16:00", ""),
        ("qty,due,time (CET)", "1.5,2026-06-01,16:00", ""),
        ("qty,due", "1.5,2026-06-01 16:00", "timezone: Europe/Berlin"),
        ("qty,due,Status", f"1.5,{DUE},Released\nB,flour,0,,cancelled", ""),
        (
            "qty,due,Status",
            f"1.5,{DUE},REL\nB,flour,1,{DUE},TECO",
            "open_statuses: [REL], closed_statuses: [TECO]",
        ),
        ("qty,due", f"1.5,{DUE}\n# exported by Kim, planning", ""),
    ],
)
def test_what_a_file_says_of_units_zones_and_statuses_counts(tmp_path, header, row, keys):
    assert read(tmp_path, f"id,store,{header}\nA-1,flour,{row}\n", f"{{file: orders.csv, {keys}}}") == ORDER


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("qty (bags),due", f"1,{DUE}", "line 2: .* 'bags' in its header, which is no known unit"),
        ("qty,due (Chicago)", f"1,{DUE}", "line 2: .* 'Chicago' in its header"),
        ("qty,due,prio (5 = urgent)", f"1,{DUE},5", "line 2: .* '5 = urgent' in its header"),
        ("qty,ME,due", f"1,KG,{DUE}", "line 2: .* the column 'ME' holds kg"),
        ("qty,unit,due", f"1,kg,{DUE}\nB,flour,1,,{DUE}", "line 3: .* has no unit"),
        ("qty [t],unit,due", f"1,kg,{DUE}", "line 2: .* is in t, but its row gives the unit 'kg'"),
        ("qty,due,tz", f"1,{DUE},Asia/Tokyo", "line 2: 'Asia/Tokyo' .* is not read"),
        ("qty,due,status", f"1,{DUE},blocked", "line 2: 'blocked' .* is no known status"),
        ("qty,due,status", f"1,{DUE},✗", "line 2: '✗' .* is no known status"),
        ("qty,due,stage", f"1,{DUE},Cancelled", "line 2: 'Cancelled' .* seems to cancel"),
        ("qty,due,cancelled", f"1,{DUE},x", "line 2: 'x' .* seems to cancel"),
        ("qty,due", f"1,{DUE}\n# 19,flour,1,{DUE}", "line 3: '# 19' may begin a comment or a row"),
    ],
)
def test_what_may_change_an_orders_meaning_is_not_passed_over(tmp_path, header, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"id,store,{header}\nA-1,flour,{row}\n")


def test_a_unit_in_a_title_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="names kg above its rows"):
        read(tmp_path, f"All quantities in kg\n{HEADER}A-1,flour,1500,{DUE}\n")


def test_a_last_row_with_a_date_is_no_total(tmp_path):
    rows = f"customer,note,id,store,qty,due\nKim,,a,flour,1,{DUE}\nMax Bauer,,b,flour,1,{DUE}\n"
    assert list(read(tmp_path, rows)) == ["a", "b"]


def read_cell(folder, amount, number_format="General"):
    book = openpyxl.Workbook()
    book.active.append(["id", "store", "amount", "due", "value"])
    book.active.append(["A-1", "flour", amount, DUE, "=C2*300"])
    book.active["C2"].number_format = number_format
    book.save(folder / "orders.xlsx")
    return read(folder, entry="orders.xlsx")


@pytest.mark.parametrize(
    ("amount", "shown"), [(1500, '#,##0 "kg"'), (1500, r"0.0\ \k\g;[Red]-0"), (1.5, "#,##0.00_);(0)")]
)
def test_a_unit_in_a_cells_format_counts(tmp_path, amount, shown):
    assert read_cell(tmp_path, amount, shown) == ORDER


@pytest.mark.parametrize(
    ("cell", "cause"), [(("=2*3",), "is a formula without its result"), ((1500, '0.0, "t"'), "in the format")]
)
def test_a_cell_whose_amount_is_not_known_is_refused(tmp_path, cell, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read_cell(tmp_path, *cell)


def test_a_clash_between_a_total_and_its_store_names_the_orders(tmp_path):
    (tmp_path / "orders.csv").write_text(f"{HEADER}a,flour,1,{DUE}\nb,all,1,{DUE}\n")
    more = "stores.bran={unit: t}", "totals.all={stores: [flour, bran]}", "orders=orders.csv"
    fault = tiny_site(MILL, *more, folder=tmp_path).orders_fault
    assert "order 'a' of flour (orders file)" in fault and "order 'b' of all" in fault
