"""From a path or an example's name to a site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from ehms.assets.meter.physics import Meter
from ehms.domain.order import Origin
from ehms.efdm.space import Space, read_space
from ehms.errors import InputError, suggest
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import CanBeStopped, Electrical, MadeToOrder, TakesHeat, can_turn_down
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind, check_contract
from ehms.plugin.timed import Varying, bind, written_unit
from ehms.resources import CONFIG
from ehms.series.clock import find_zone
from ehms.series.files import Hints
from ehms.series.sources import File
from ehms.site.orders_file import OrdersFile
from ehms.site.site import ATTACHMENTS, Site
from ehms.site.storage import Storage
from ehms.sitefile.document import Document
from ehms.sitefile.operation import HistorySpec
from ehms.sitefile.spec import SECTIONS, SiteSpec
from ehms.sitefile.validation import validate
from ehms.spec.base import KeyPath, Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.tariff.reserve.physics import Reserve
from ehms.tariff.tariff import Tariff
from ehms.text import read_text

SITE_FILE = "site.yaml"
_LARGEST_FILE = 1_000_000


@dataclass(frozen=True)
class PriceFile:
    path: Path
    hints: Hints = field(default_factory=Hints)


def examples() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(CONFIG.glob(f"*/{SITE_FILE}"))}


def find_site(name: str | Path) -> Path:
    """A site file, a folder that holds one, or else the example of that name."""
    for path in (Path(name), Path(name) / SITE_FILE):
        if path.is_file():
            return path
    if str(name) in examples():
        return examples()[str(name)]
    if Path(name).is_dir():
        raise InputError(f"{name}: this folder has no {SITE_FILE}")
    nearby = [str(path) for path in Path(name).parent.glob("*.y*ml")]
    raise InputError(f"{name}: no such site file or example{suggest(name, [*examples(), *nearby])}")


def load_site(
    name: str | Path,
    overrides: Sequence[str | tuple[str, str]] = (),
    prices: PriceFile | None = None,
    reads_series: bool = True,
) -> Site:
    """Read and check a site.

    An override is "key.path=value", or that with the option to blame for it.
    """
    path = find_site(name)
    site = build_site(_read_document(path, overrides), path.parent, prices, reads_series=reads_series)
    return replace(site, folder=_home(path))


def load_storage(
    name: str | Path, overrides: Sequence[str | tuple[str, str]] = ()
) -> tuple[Storage, ZoneInfo]:
    """Where a site's history is, and its time zone. A mistake elsewhere in its file is no obstacle."""
    path = find_site(name)
    document = _read_document(path, overrides)
    keys = {key: value for key, value in document.data.items() if key in _StorageKeys.model_fields}
    spec = validate(_StorageKeys, keys, document)
    return Storage(spec.name, spec.history, _home(path)), find_zone(spec.timezone)


class _StorageKeys(Spec):
    name: Name
    timezone: str
    history: HistorySpec = HistorySpec()


def _read_document(path: Path, overrides: Sequence[str | tuple[str, str]]) -> Document:
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: is larger than 1 MB; put long series into files of their own")
    document = Document.parse(read_text(path), str(path))
    for override in overrides:
        document.override(*([override] if isinstance(override, str) else override))
    return document


def _home(path: Path) -> Path:
    """An example may be installed where nobody can write."""
    return Path() if path in examples().values() else path.parent


def recorded_site(data: dict[str, Any]) -> Site:
    """A site from the history. Its series files are not read: the snapshot holds their values."""
    document = Document(
        "the recorded site", {key: value for key, value in data.items() if key != ATTACHMENTS}
    )
    return build_site(document, None, attachments=data.get(ATTACHMENTS))


def build_site(
    document: Document,
    folder: Path | None,
    prices: PriceFile | None = None,
    attachments: dict[str, str] | None = None,
    spaces: Sequence[Space] = (),
    reads_series: bool = True,
) -> Site:
    spec = validate(SiteSpec, document.data, document)
    context = Context(find_zone(spec.timezone), spec.tariff.currency, spec.control.step, folder, reads_series)
    context.curve_error, context.attachments = spec.control.curve_error, dict(attachments or {})
    try:
        _add_assets(spec, context, list(spaces))
        reserve = _add_reserve(spec, context)
        tariff = _add_tariff(spec, context, prices)
        _connect(context)
    except SpecError as error:
        raise InputError(document.describe(error.path, str(error))) from None
    if prices is not None:
        source = File(
            prices.path,
            context.zone,
            f"{context.currency}/kWh",
            _price_unit(spec, context),
            prices.hints,
        )
        source.refresh()
        tariff.energy.inputs["price"] = source
    assets = dict(sorted(context.assets.items(), key=lambda item: item[1].stage))
    site = Site(
        spec,
        document,
        folder or Path(),
        context.zone,
        assets,
        tariff,
        reserve,
        context.attachments,
        context.notes,
    )
    try:
        if folder is not None:
            site.signal_rules()
            _check_guard(site)
            _check_deadband(site)
            site = _with_orders_file(site) if reads_series else site
    except SpecError as error:
        raise InputError(document.describe(error.path, str(error))) from None
    return site


def _with_orders_file(site: Site) -> Site:
    if (spec := site.spec.orders) is None:
        return site
    units = {
        name: store.unit for name, store in site.having(MadeToOrder).items() if not store.cannot_be_made()
    }
    if spec.store and spec.store not in units:
        raise SpecError(f"is no store that a machine makes{suggest(spec.store, units)}", "orders", "store")
    file = OrdersFile(site.folder / spec.file, spec, site.zone, units)
    try:
        states = site.relisted(0.0, {}, Origin.ORDERS_FILE, file.read())
    except InputError as error:
        return replace(site, orders_file=file, orders_fault=str(error))
    return replace(site, orders_file=file, first_states=states)


def _check_guard(site: Site) -> None:
    able = [*site.having(CanBeStopped), *can_turn_down(site.assets)]
    for index, name in enumerate(site.spec.guard.shed):
        if name not in able:
            cause = (
                f"'{name}' can be neither turned down nor stopped"
                if name in site.assets
                else f"no asset '{name}'"
            )
            raise SpecError(cause + suggest(name, able), "guard", "shed", index)


def _check_deadband(site: Site) -> None:
    able = [a.name for a in site.commanded if any(signal.kind == "number" for signal in a.setpoints.values())]
    for name in site.control.deadband if isinstance(site.control.deadband, dict) else ():
        if name not in able:
            cause = f"'{name}' has no numeric setpoint" if name in site.assets else f"no asset '{name}'"
            raise SpecError(cause + suggest(name, able), "control", "deadband", name)


def _price_unit(spec: SiteSpec, context: Context) -> str | None:
    """The unit of the site's own prices, which may stand in the header of their file."""
    energy = spec.tariff.energy
    if energy is None:
        return None
    if unit := written_unit(energy):
        return unit
    try:
        source = bind(energy, f"{context.currency}/kWh", context, signed=True)
    except InputError:  # a price file that is replaced need not exist
        return None
    return source.stated_unit if isinstance(source, File) else None


def _add(kind: Kind, key: str | int, entry: Any, context: Context, place: KeyPath) -> None:
    built = kind.build(key, entry, context)
    for asset in [built] if isinstance(built, Asset) else built:
        check_contract(asset)
        context.add(asset)
        asset.place = place
        if isinstance(entry, ElectricalSpec) and isinstance(asset, Electrical):
            asset.bus, asset.kvar_per_kw, asset.heats = entry.bus, entry.kvar_per_kw, entry.heats


def _add_assets(spec: SiteSpec, context: Context, included: list[Space]) -> None:
    context.add(Meter())
    context.horizon = spec.control.horizon
    context.voltages = (spec.voltage, spec.voltage)
    if spec.feeder:
        if "voltage" in spec.model_fields_set:
            raise SpecError("has no meaning with a 'feeder'", "voltage")
        with at("feeder"):
            with at("limits"):
                context.voltages = spec.feeder.limits.band()
            for asset in spec.feeder.build(context):
                context.add(asset)
    for name, windows in spec.shifts.items():
        with at("shifts", name):
            context.shifts[name] = context.windows(windows)
    for index, name in enumerate(spec.efdm):
        with at("efdm", index):
            included.append(read_space(context.read(name), name))
            context.notes += included[-1].notes
    for section, kind in SECTIONS.items():
        for index, space in enumerate(included):
            with at("efdm", index):
                for name, entry in space.entries(section, kind.spec):
                    with space.blamed(section, name):
                        _add(kind, name, entry, context, ("efdm", index))
        entries = getattr(spec, section)
        for key, entry in entries.items() if kind.named else enumerate(entries):
            with at(section, key):
                _add(kind, key, entry, context, (section, key))


def _add_reserve(spec: SiteSpec, context: Context) -> Reserve | None:
    if spec.reserve is None:
        return None
    with at("reserve"):
        context.add(reserve := spec.reserve.build(context))
    reserve.place = ("reserve",)
    return reserve


def _add_tariff(spec: SiteSpec, context: Context, prices: PriceFile | None) -> Tariff:
    energy = spec.tariff.energy
    # A price file that is replaced need not exist, so it is not read.
    is_replaced = prices is not None and isinstance(energy, Varying) and (energy.file or energy.url)
    with at("tariff"):
        tariff = spec.tariff.build(replace(context, folder=None) if is_replaced else context)
        for asset in (tariff.export, tariff.energy, tariff.limits, *tariff.further):
            context.add(asset)
    return tariff


def _connect(context: Context) -> None:
    for asset in context.assets.values():
        with at(*asset.place):
            for zone in asset.heats if isinstance(asset, Electrical) else ():
                with at("heats", zone):
                    context.find(zone, TakesHeat)
            asset.connect(context.assets)
