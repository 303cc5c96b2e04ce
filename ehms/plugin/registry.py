"""The installed kinds of asset. All come through the entry point group `ehms.assets`, ours too."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NoReturn

from ehms.errors import InputError
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Controllable, Measured
from ehms.plugin.context import Context

GROUP = "ehms.assets"


@dataclass(frozen=True)
class Kind:
    """What an entry point refers to. The entry point's name is the kind's section of the site file."""

    spec: Any
    """The type of one entry of that section, usually a `Spec`."""
    build: Callable[[Any, Any, Context], Asset | Sequence[Asset]]
    """Makes the physics from an entry's name and its spec."""
    order: int = 500
    """Kinds are built in this order, and `Context.find` sees only earlier ones.

    The default comes after all of our kinds but the dependencies, which are 900.
    """
    named: bool = True
    """If not, the section is a list, and `build` gets an entry's position for its name."""
    ratings: tuple[str, ...] = ()
    """Keys whose figure may be raised, when ehms looks for a change that cures a shortfall."""


@cache
def kinds() -> dict[str, Kind]:
    """By section, in the order of building. A faulty package fails only the sites that use its section."""
    claims = defaultdict(list)
    for entry in entry_points(group=GROUP):
        claims[entry.name].append(entry)
    if not claims:
        raise InputError(f"no package provides the entry points '{GROUP}'; install ehms again with pip")
    found = {section: _load(entries) for section, entries in claims.items()}
    return dict(sorted(found.items(), key=lambda item: (item[1].order, item[0])))


def check_contract(asset: Asset) -> None:
    """Refuse an asset that declares what it has no capability for. The service would ignore that part."""
    if not (hasattr(asset, "kind") and hasattr(asset, "stage")):
        fault = "must set `kind` and `stage`"
    elif asset.setpoints and not isinstance(asset, Controllable):
        fault = "has setpoints, but is not Controllable"
    elif asset.signals and not isinstance(asset, Measured):
        fault = "has signals, but is not Measured"
    else:
        return
    raise InputError(f"its kind is faulty: the class {type(asset).__name__} {fault}")


def _load(entries: list[EntryPoint]) -> Kind:
    if len(entries) > 1:
        return _faulty(f"both {entries[0].value} and {entries[1].value} provide it; uninstall one")
    try:
        kind = entries[0].load()
    except Exception as error:  # another package's code can fail in any way
        return _faulty(f"{entries[0].value} cannot be loaded: {error!r}")
    return kind if isinstance(kind, Kind) else _faulty(f"{entries[0].value} is not an ehms.plugin.Kind")


def _faulty(cause: str) -> Kind:
    def refuse(*_: object) -> NoReturn:
        raise InputError(f"this kind of asset is not usable: {cause}")

    return Kind(Any, refuse)
