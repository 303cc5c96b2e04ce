"""Any supported file as a table. The content decides the format, and not the name."""

import re
from pathlib import Path

from ehms.series.files.formats.from_json import json_table
from ehms.series.files.formats.from_workbook import is_workbook, workbook_table
from ehms.series.files.formats.from_xml import xml_table
from ehms.series.files.table import IsHeader, Table, text_table
from ehms.text import read_text


def open_table(path: Path, sheet: str | None = None, is_header: IsHeader | None = None) -> Table:
    if is_workbook(path):
        return workbook_table(path, sheet, is_header)
    text = read_text(path)
    if re.match(r"\s*<[?!A-Za-z]", text):
        return xml_table(path, text)
    if re.match(r"\s*(\{|\[\s*[\[{\"\]])", text):
        return json_table(path, text)
    return text_table(path, text, is_header)
