"""Translates a flexibility space into sections of a site file."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ehms.efdm.node import Node
from ehms.errors import InputError
from ehms.series.clock import DAY, Instant, iso

_EVENTS = {"start": "starts", "end": "ends", "total": "runs"}
_WINDOWS = {"start": "start_window", "end": "end_window", "total": "window"}
_GRADIENTS = {"activationGradient": "start", "modulationGradient": "within", "deactivationGradient": "end"}
_COSTS = {
    "variableCost": ("variable_cost", "EUR/kWh", "EUR/kWh"),
    "costPerUsage": ("start_cost", "EUR/usage", "EUR"),
    "fixedCost": ("fixed_cost", "EUR", "EUR"),
}
_LOAD_KEYS = (
    "flexibleLoadId", "reactionDuration", "validity", "powerStates", "usageNumber", "modulationNumber",
    "powerGradients", "regenerationDuration", "flexibleLoadCosts", "orderConfirmationDeadline", "prices",
    "location",
)  # fmt: skip
_STORAGE_KEYS = (
    "storageId", "usableCapacity", "initialEnergyContent", "targetEnergyContent", "energyLoss", "suppliers",
    "drain", "storageCosts",
)  # fmt: skip
_DEPENDENCY_KEYS = (
    "dependencyId", "triggeringFlexibleLoad", "targetFlexibleLoad", "logicalType", "applicabilityDuration",
    "applicabilityConditions",
)  # fmt: skip


@dataclass
class Load:
    uuid: str
    name: str
    keys: dict[str, Any] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    ramps: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """The least and the most kW/s, by the names of `gradients`."""
    confirm_by: Instant | None = None


@dataclass
class Space:
    source: str
    loads: dict[str, Load] = field(default_factory=dict)
    """By uuid."""
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    places: dict[tuple[str, str], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def entries(self, section: str, entry_type: Any) -> Iterator[tuple[str, Any]]:
        for key, entry in self.sections.get(section, {}).items():
            with self.blamed(section, key):
                spec = TypeAdapter(entry_type).validate_python(entry)
            yield key, spec

    @contextmanager
    def blamed(self, section: str, key: str) -> Iterator[None]:
        """Place an error in the document, rather than in the keys that it was translated to."""
        try:
            yield
        except (InputError, ValidationError) as error:
            if isinstance(error, ValidationError):
                path, cause = error.errors()[0]["loc"], error.errors()[0]["msg"].removeprefix("Value error, ")
            else:
                path, cause = getattr(error, "path", ()), str(error)
            keys = f"as {'.'.join(map(str, path))}, " if path else ""
            raise InputError(f"{self.source}: {self.places[section, key]}: {keys}{cause}") from None

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.faults.append(f"{self.source}: {error}")

    def put(self, section: str, key: str, entry: dict[str, Any], node: Node) -> None:
        self.sections.setdefault(section, {})[key], self.places[section, key] = entry, node.place

    def name_for(self, identity: Node, prefix: str) -> str:
        """An asset's name: the comment of its id if that name is free, or else one made from its uuid."""
        comment = given.text() if (given := identity.get("comment")) else ""
        name, uuid = re.sub(r"\W+", "_", comment).strip("_"), re.sub(r"\W", "", identity.uuid())
        taken = {"grid", *(key for _, key in self.places)}
        return next(
            n for n in (name[:40], f"{prefix}_{uuid[-8:]}", f"{prefix}_{uuid}") if n and n not in taken
        )

    def load(self, identity: Node) -> Load:
        if identity.uuid() not in self.loads:
            raise identity.error(f"there is no flexible load {identity.uuid()} in the document")
        return self.loads[identity.uuid()]


def read_space(text: str, source: str, ordered_in_time: bool = False) -> Space:
    """`ordered_in_time`: the measures are offered ahead, so reaction times and deadlines do not bind."""
    try:
        root = Node(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON: {error}") from None
    space = Space(source)
    with space.collecting():
        _check_version(root)
        root.only("metadata", "flexibleLoads", "storages", "dependencies", "$schema")
        for key, read in (("flexibleLoads", _load), ("storages", _storage), ("dependencies", _dependency)):
            for node in root.each(key, required=key == "flexibleLoads"):
                with space.collecting():
                    read(node, space)
    for load in space.loads.values():
        load.keys.update(
            {key: f"{load.costs[key]} {unit}" for key, _, unit in _COSTS.values() if key in load.costs}
        )
        if ordered_in_time:
            load.keys.pop("notice", None)
        elif load.confirm_by is not None:
            place = space.places["flexible_loads", load.name]
            space.faults.append(
                f"{source}: {place}.orderConfirmationDeadline: a site cannot honour an absolute one"
            )
    if space.faults:
        raise InputError("\n".join(space.faults))
    return space


def _check_version(root: Node) -> None:
    if root.get("flexibleLoadMeasures"):
        raise InputError("is a measures package, not a flexibility space")
    if root.get("flexibility"):
        raise InputError("has the layout of EFDM 0.4; only version 1.0 is read")
    version = root["metadata"]["efdmVersion"]["versionNumber"]
    if not version.text().startswith("1.0"):
        raise version.error(f"only version 1.0 is read, not {version.value}")


def _costs(node: Node | None) -> dict[str, float]:
    if node is None:
        return {}
    amounts = {name: node.only(*_COSTS).amount(key, unit) for key, (name, unit, _) in _COSTS.items()}
    if any(amount < 0 for amount in amounts.values() if amount):
        raise node.error("a negative cost cannot be honoured")
    return {key: amount for key, amount in amounts.items() if amount}


def _load(node: Node, space: Space) -> None:
    identity = node["flexibleLoadId"]
    if identity.uuid() in space.loads:
        raise identity.error("another load has the same uuid")
    load = space.loads[identity.uuid()] = Load(identity["uuid"].text(), space.name_for(identity, "load"))
    space.put("flexible_loads", load.name, keys := load.keys, node)
    node.only(*_LOAD_KEYS)
    _power_states(node["powerStates"].only("order", "durationType", "values"), keys)
    for period in node.each("validity"):
        key = _WINDOWS[period.only("from", "until", "temporalType")["temporalType"].text(*_WINDOWS)]
        if keys.keys() & set(_WINDOWS.values()) - {key}:
            raise period["temporalType"].error(
                "periods of different temporal types cannot be honoured together"
            )
        keys.setdefault(key, []).append(f"{iso(period['from'].time())} .. {iso(period['until'].time())}")
    least, most = node.range("usageNumber", "None")
    if least or most is not None:
        keys["uses"] = f"at least {least:g}" if most is None else f"{least or 0:g} .. {most:g}"
    if modulations := node.get("modulationNumber"):
        keys["modulations"] = modulations.count()
    if gradients := node.get("powerGradients"):
        load.ramps = {
            name: gradients.only(*_GRADIENTS).range(key, "kW/s") for key, name in _GRADIENTS.items()
        }
        keys["gradients"] = {
            name: f"{most} kW/s" for name, (_, most) in load.ramps.items() if most is not None
        }
    keys["min_rest"] = f"{node.amount('regenerationDuration', 's') or 0} s"
    notice = node.amount("reactionDuration", "s") or 0
    if deadline := node.get("orderConfirmationDeadline"):
        deadline.only("deadlineType", "deadlineValue")
        if deadline["deadlineType"].text("relative", "absolute") == "relative":
            notice = max(notice, deadline.amount("deadlineValue", "s") or 0)
        else:
            load.confirm_by = deadline["deadlineValue"].time()
    keys["notice"], load.costs = f"{notice} s", _costs(node.get("flexibleLoadCosts"))
    if prices := node.get("prices"):
        space.notes.append(
            f"{space.source}: {prices.place}: asking prices are not costs, and do not bind the plan"
        )


def _power_states(node: Node, keys: dict[str, Any]) -> None:
    keys["states"] = []
    for value in node.each("values", required=True):
        low, high = value.only("power", "duration").whole_range("power", "kW")
        shortest, longest = value.range("duration", "s")
        holding = {"min_run": f"{shortest or 0} s"}
        if longest is not None:
            holding["max_run"] = f"{longest} s"
        keys["states"].append({"power": f"{low} .. {high} kW", **holding})
    if (order := node.get("order")) and order.text("chronological", "arbitrary") == "chronological":
        keys["order"] = "listed"
    if duration_type := node.get("durationType"):
        duration_type.text("deliveryDuration", "holdingDuration")


def _storage(node: Node, space: Space) -> None:
    name = space.name_for(node.only(*_STORAGE_KEYS)["storageId"], "storage")
    (lowest, highest), (least, most) = (node.whole_range(key, "kWh") for key in _STORAGE_KEYS[1:3])
    if lowest < 0:
        raise node["usableCapacity"].error("a negative content cannot be honoured")
    if least < lowest or most > highest:
        raise node["initialEnergyContent"].error("lies outside 'usableCapacity'")
    # The initial content is a range. Plan from its low end, and lower the upper limits by its width.
    doubt, (final, final_max) = most - least, node.range("targetEnergyContent", "kWh")
    levels = {"capacity": highest - doubt, "min": lowest, "initial": least, "final": final or 0}
    if final_max is not None:
        levels["final_max"] = min(final_max, highest) - doubt
    if levels["final"] > levels.get("final_max", levels["capacity"]):
        raise node["targetEnergyContent"].error(
            "cannot be met from every 'initialEnergyContent' within the capacity"
        )
    keys: dict[str, Any] = {key: f"{kwh} kWh" for key, kwh in levels.items()}
    keys["loss"] = f"{node.amount('energyLoss', '%/h') or 0} %/h"
    points = [
        [iso(p.only("power", "timestamp")["timestamp"].time()), p.amount("power", "kW")]
        for p in node.each("drain")
    ]
    if len(points) == 1:
        raise node["drain"].error("one point does not say how long the drain lasts")
    if points:
        keys["demand"] = {"points": points, "otherwise": 0, "unit": "kW"}
    suppliers, costs = list(node.each("suppliers", required=True)), _costs(node.get("storageCosts"))
    if "fixed_cost" in costs and len(suppliers) > 1:
        raise node["storageCosts"]["fixedCost"].error(
            "cannot be honoured for a storage with several suppliers"
        )
    for supplier in suppliers:
        load = space.load(supplier.only("flexibleLoadId", "conversionEfficiency")["flexibleLoadId"])
        share = (supplier.amount("conversionEfficiency", "%") or 100) / 100
        load.keys.setdefault("feeds", {})[name] = share
        for key, amount in costs.items():  # the storage's costs arise whenever a supplier runs
            load.costs[key] = load.costs.get(key, 0) + amount * (share if key == "variable_cost" else 1)
    space.put("stores", name, keys, node)


def _dependency(node: Node, space: Space) -> None:
    if list(node.only(*_DEPENDENCY_KEYS).each("applicabilityConditions")):
        with space.collecting():
            raise node["applicabilityConditions"].error(
                "cannot be honoured: the document does not define their variables"
            )
    events = []
    for key in ("triggeringFlexibleLoad", "targetFlexibleLoad"):
        side = node[key].only("temporalType", f"{key}Id")
        events.append(f"{space.load(side[f'{key}Id']).name} {_EVENTS[side['temporalType'].text(*_EVENTS)]}")
    key = "then" if node["logicalType"].text("implies", "excludes") == "implies" else "never"
    soonest, latest = node.range("applicabilityDuration", "s")
    latest = 366 * DAY if latest is None else latest
    soonest = (0 if latest >= 0 else -366 * DAY) if soonest is None else soonest
    entry = {"when": events[0], key: events[1], "after": f"{soonest} .. {latest} s"}
    space.put("dependencies", node.place, entry, node)
