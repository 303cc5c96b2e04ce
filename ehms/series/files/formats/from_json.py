"""The records of a JSON document as a table, wherever in it they lie."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ehms.errors import InputError
from ehms.series.files.table import Table, table_of_records
from ehms.series.files.times.stamps import is_stamp

Record = dict[str, Any]


def json_table(path: Path, text: str) -> Table:
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        found = [
            (name, records)
            for name, records in _candidates(document, "")
            if records and any(map(_is_time, records[0].values()))
        ]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not found:
        raise InputError(f"{path}: holds no list of records with times")
    name, longest = max(found, key=lambda candidate: len(candidate[1]))
    # Lists with the same keys, such as "today" and "tomorrow", are joined. The column "list" names each.
    alike = [(place, records) for place, records in found if records[0].keys() == longest[0].keys()]
    records = [
        {**record, **({"list": place} if len(alike) > 1 else {})} for place, part in alike for record in part
    ]
    scalars = _flat(document) if isinstance(document, dict) else {}
    # Such as "hourly_units": {"temperature": "°C"}.
    units = {
        key.rpartition(".")[2]: unit for key, unit in scalars.items() if re.search(r"units?\.[^.]+$", key)
    }
    names = {key: f"{key} [{unit}]" for key, unit in units.items() if not _is_time(longest[0].get(key))}
    records = [{names.get(key, key): value for key, value in record.items()} for record in records]
    facts = {key.casefold(): str(value) for key, value in scalars.items() if value is not None}
    return table_of_records(path, records, [name], facts)


def _is_time(value: Any) -> bool:
    if isinstance(value, str) and not value.isdecimal():
        return is_stamp(value)
    return bool(re.fullmatch(r"\d{10,13}(\.\d+)?", str(value)))


def _flat(node: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            flat[f"{prefix}{key}"] = value
    return flat


def _candidates(node: Any, name: str) -> Iterator[tuple[str, list[Record]]]:
    if isinstance(node, list) and node and all(isinstance(item, list) for item in node):
        keys = ["time", "value", *(f"value {i}" for i in range(2, max(map(len, node))))]
        yield name, [dict(zip(keys, row, strict=False)) for row in node]
    elif isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        yield name, [_flat(item) for item in node]
        for index, item in enumerate(node):
            if any(isinstance(value, list) for value in item.values()):
                yield from _candidates(item, f"{name}[{index}]")
    elif isinstance(node, dict) and node and all(map(_is_time, node)):
        fields = [_flat(value) if isinstance(value, dict) else {"value": value} for value in node.values()]
        yield name, [{"time": key, **record} for key, record in zip(node, fields, strict=True)]
    elif isinstance(node, dict):
        lists = {
            key: values
            for key, values in node.items()
            if isinstance(values, list) and values and not isinstance(values[0], dict | list)
        }
        length = max(map(len, lists.values()), default=0)
        columns = {key: values for key, values in lists.items() if len(values) == length}
        if len(columns) > 1:
            yield name, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        for key, child in node.items():
            yield from _candidates(child, f"{name}.{key}".lstrip("."))
