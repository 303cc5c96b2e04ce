"""A network saved by pandapower: reading it, naming its elements, and what it connects to its buses."""

import json
import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandapower as pp

from ehms.errors import InputError
from ehms.feeder.network.network import FileLoads

_CONNECTED = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
_HONOURED = ("bus", "ext_grid", "line", "trafo", "impedance", "shunt", *_CONNECTED)
# A plain power flow uses none of these.
_UNUSED = re.compile(r"_|res_|controller|characteristic|output_writer|protection|group|.*(geodata|spline)")
_ZERO_SEQUENCE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}


def saved_net(text: str) -> Any:
    try:
        document = json.loads(text.removeprefix("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}") from None
    is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
    if not is_net or not isinstance(document.get("_object"), dict) or "bus" not in document["_object"]:
        raise InputError("this is not a pandapower network; save one with pandapower.to_json")
    entries = {key: entry for key, entry in document["_object"].items() if not _UNUSED.match(key)}
    for key, entry in entries.items():
        if not _plain_data(entry):
            raise InputError(f"'{key}' is damaged, or holds Python objects where only data is read")
    plain = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": entries}
    net = pp.from_json_string(json.dumps(plain), convert=True)
    for kind, table in net.items():
        if kind not in _HONOURED and "in_service" in getattr(table, "columns", ()):
            _refuse(kind, in_service(net, kind), "is not supported; remove it or take it out of service")
    for kind in _HONOURED:
        for column in net[kind].columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]):
            _refuse(
                kind, net[kind][~net[kind][column].isin(net.bus.index)], "is at a bus that does not exist"
            )
    if in_service(net, "ext_grid").empty:
        raise InputError("the network has no source: it needs an ext_grid in service")
    return net


def _plain_data(entry: Any) -> bool:
    """pandapower imports and calls whatever a file names, so only tables and numbers are let in."""
    if isinstance(entry, dict) and "_module" in entry:
        kind, entry = f"{entry['_module']}.{entry.get('_class')}", entry.get("_object")
        if re.fullmatch(r"pandas(\.core\.frame)?\.DataFrame", kind):
            try:
                entry = json.loads(entry)
            except (TypeError, ValueError):
                return False
        elif not re.fullmatch(r"numpy\.(u?int|float|bool)\w*", kind):
            return False
    return '"_module"' not in json.dumps(entry)


def in_service(net: Any, kind: str) -> Any:
    return net[kind][net[kind].in_service.astype(bool)]


def _written_names(table: Any) -> list[str]:
    return [
        unicodedata.normalize("NFC", str(name).strip()) for name in table["name"].astype(object).fillna("")
    ]


def _refuse(kind: str, rows: Any, cause: str) -> None:
    if len(rows):
        name = _written_names(rows)[0] if "name" in rows else ""
        raise InputError(f"{kind} {rows.index[0]}{f' ({name})' if name else ''} {cause}")


def names(net: Any, *kinds: str) -> list[str]:
    """A distinct name for each row of these tables: its own, else its index, else its kind and index."""
    written = [name for kind in kinds for name in _written_names(net[kind])]
    places = [(kind, str(index)) for kind in kinds for index in net[kind].index]
    uses = Counter(written)
    kept = [name if uses[name] == 1 else "" for name in written]
    wanted = Counter(name or index for name, (_, index) in zip(kept, places, strict=True))
    result = []
    for name, (kind, index) in zip(kept, places, strict=True):
        if not name:
            name = index if wanted[index] == 1 and index not in uses else f"{kind} {index}"
            while name in uses:
                name += "'"
        result.append(name)
    return result


def is_unbalanced(net: Any) -> bool:
    return any(len(in_service(net, kind)) for kind in ("asymmetric_load", "asymmetric_sgen"))


def check_per_phase(net: Any) -> None:
    for kind in _CONNECTED:
        rows = in_service(net, kind)
        delta = rows[rows["type"].astype(str) == "delta"]
        _refuse(kind, delta, "is connected in delta, which the flow per phase does not support")
    for kind, columns in _ZERO_SEQUENCE.items():
        rows = in_service(net, kind)
        for column in columns:
            lacking = rows[rows[column].isna()] if column in rows else rows
            _refuse(kind, lacking, f"lacks {column}, which the flow per phase needs")
    if len(rows := in_service(net, "trafo")):
        known = rows.vector_group.str.lower().isin(["ynyn", "dyn", "yzn"])
        _refuse("trafo", rows[~known], "needs the vector_group YNyn, Dyn or Yzn for the flow per phase")


def connected_loads(net: Any, live: list[int], phases: int) -> FileLoads:
    """`live` holds pandapower's indices of the energised buses."""
    place = {index: number for number, index in enumerate(live)}
    loads, fixed = np.zeros((3, len(live), phases), complex), np.zeros((len(live), phases), complex)
    for kind in _CONNECTED:
        rows = in_service(net, kind)
        rows = rows[rows.bus.isin(live)]
        if rows.empty:
            continue
        parts = ["_a", "_b", "_c"] if kind.startswith("asymmetric") else [""] * phases
        active = rows[[f"p{part}_mw" for part in parts]].to_numpy(float)
        reactive = rows[[f"q{part}_mvar" for part in parts]].to_numpy(float)
        scale = 1000 * rows.scaling.to_numpy(float)[:, None] / parts.count(parts[0])
        kva = (active + 1j * reactive) * scale
        _refuse(kind, rows[~np.isfinite(kva).all(axis=1)], "has a power or scaling that is not a number")
        buses = [place[bus] for bus in rows.bus]
        if kind.endswith("load"):
            split = _split(rows, "p") * kva.real + 1j * _split(rows, "q") * kva.imag
            np.add.at(loads.swapaxes(0, 1), buses, split.swapaxes(0, 1))
        else:
            np.add.at(fixed, buses, kva if kind == "storage" else -kva)
    return FileLoads(loads, fixed)


def _split(rows: Any, power: str) -> Any:
    """The shares of constant power, current and impedance: (3, rows, 1)."""
    percent = rows.reindex(columns=[f"const_i_{power}_percent", f"const_z_{power}_percent"])
    current, impedance = np.nan_to_num(percent.to_numpy(float)).T / 100
    return np.array([1 - current - impedance, current, impedance])[:, :, None]
