"""A site that has been checked: its settings and the physics of its assets."""

import fnmatch
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast
from zoneinfo import ZoneInfo

import numpy as np

from ehms.assets.meter.physics import METER, Meter
from ehms.assets.parts.holds import check_holds
from ehms.domain.limit import Limit
from ehms.domain.order import OrderTerms, Origin
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot, States
from ehms.domain.soft_constraint import Rank
from ehms.errors import InputError, suggest
from ehms.plugin.asset import STATUS_SIGNALS, Asset, Signal
from ehms.plugin.capabilities import Controllable, MadeToOrder, Stateful, TakesMessages
from ehms.series.clock import Instant, iso
from ehms.series.expectation import Knowledge, expected
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.series.sources import File, Live, Rotation, Source
from ehms.site.orders_file import OrdersFile
from ehms.site.storage import Storage
from ehms.sitefile.document import Document
from ehms.sitefile.operation import SignalRule
from ehms.sitefile.spec import ControlSpec, SiteSpec
from ehms.sitefile.validation import validate
from ehms.spec.base import SpecError
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.energy.physics import ENERGY, EnergyCharge
from ehms.tariff.reserve.physics import Reserve
from ehms.tariff.tariff import Tariff

# The length of a grid that stands for one moment.
INSTANT = 1e-3
ATTACHMENTS = "(attachments)"
C = TypeVar("C", bound=Asset)
Physics: TypeAlias = Callable[[Asset, SimulationResult], None]


def _as_stated(asset: Asset, result: SimulationResult) -> None:
    asset.simulate(result)


@dataclass(frozen=True, eq=False)
class Site:
    spec: SiteSpec
    document: Document
    folder: Path
    """Where the history goes if its path is relative."""
    zone: ZoneInfo
    assets: dict[str, Asset]
    """In the order of their stages. The meter, the tariff's parts and the reserve are among them."""
    tariff: Tariff
    reserve: Reserve | None
    attachments: dict[str, str]
    notes: list[str]
    orders_file: OrdersFile | None = None
    first_states: States = field(default_factory=dict)
    """The states of the stores that the orders file had orders for when the site was loaded."""
    orders_fault: str | None = None
    """Why that file could not be read then. The service starts without it, since it has orders on record."""

    def to_record(self) -> dict[str, Any]:
        """The site file with the files that belong to it, from which `recorded_site` builds it again."""
        record = (
            {**self.document.data, ATTACHMENTS: self.attachments} if self.attachments else self.document.data
        )
        if "://" in (location := self.spec.history.database):  # drop a password, before @ or in the query
            bare = re.sub(r":[^/].*@", "@", location.partition("?")[0])
            record = {**record, "history": {**record["history"], "database": bare}}
        return record

    @property
    def meter(self) -> Meter:
        return cast(Meter, self.assets[METER])

    def having(self, capability: Callable[..., C]) -> dict[str, C]:
        """The assets that have a capability, by name."""
        able = cast(type[C], capability)
        return {name: asset for name, asset in self.assets.items() if isinstance(asset, able)}

    @property
    def demand_charges(self) -> list[DemandCharge]:
        return self.tariff.demand

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def currency(self) -> str:
        return self.spec.tariff.currency

    @property
    def control(self) -> ControlSpec:
        return self.spec.control

    @property
    def ranks(self) -> list[Rank]:
        chosen = iter(self.control.priorities)
        return [Rank(next(chosen)) if rank in self.control.priorities else rank for rank in Rank]

    @property
    def storage(self) -> Storage:
        return Storage(self.name, self.spec.history, self.folder)

    @property
    def database(self) -> str:
        """The history's path or URL. It may hold a password, so never show it."""
        return self.storage.database

    @property
    def state_folder(self) -> Path:
        return self.storage.state_folder

    @property
    def spool(self) -> Path:
        return self.storage.spool

    @property
    def price(self) -> Source:
        return self.tariff.energy.inputs["price"]

    @property
    def price_unit(self) -> str:
        return self.tariff.energy.unit

    @property
    def billing_day(self) -> int:
        return next((charge.billing.first_day for charge in self.demand_charges), 1)

    def with_prices(self, source: Source) -> "Site":
        energy = EnergyCharge(source, self.price_unit)
        return replace(
            self, assets={**self.assets, ENERGY: energy}, tariff=replace(self.tariff, energy=energy)
        )

    def with_energy_price_only(self) -> "Site":
        """The same site with no charge but energy and export, and no reserve to sell. Its limits stay."""
        dropped = [*self.tariff.further, self.reserve]
        assets = {name: asset for name, asset in self.assets.items() if asset not in dropped}
        return replace(self, assets=assets, tariff=replace(self.tariff, further=[], demand=[]), reserve=None)

    def require_orders(self) -> None:
        """For a command that has no record of the orders, and so must not go on without their file."""
        if self.orders_fault:
            raise InputError(self.orders_fault)

    def first_moment(self, given: Instant | None, from_prices: bool, otherwise: Instant) -> Instant:
        """When a plan or a run begins. A price file that says nothing about that time is refused."""
        self.require_orders()
        moment = otherwise if given is None else given
        if isinstance(self.price, File):
            prices = self.price.series(moment, moment)
            if from_prices and given is None:
                return float(prices.starts[0])
            if not prices.during(moment, moment + self.control.horizon):
                first, last = iso(prices.starts[0], self.zone), iso(prices.ends[-1], self.zone)
                raise InputError(
                    f"{self.price.path} has prices from {first} to {last}, "
                    f"but none for a plan from {iso(moment, self.zone)}; give --start or newer prices"
                )
        return moment

    @property
    def commanded(self) -> list[Controllable]:
        return [asset for asset in self.having(Controllable).values() if asset.setpoints]

    @property
    def inputs(self) -> dict[tuple[str, str], Source]:
        """Everything that varies in time, by asset and name."""
        return {
            (asset.name, name): source
            for asset in self.assets.values()
            for name, source in asset.inputs.items()
        }

    def files(self) -> dict[str, File]:
        bases = {
            key: source.otherwise if isinstance(source, Live) else source
            for key, source in self.inputs.items()
        }
        return {"/".join(key): base for key, base in bases.items() if isinstance(base, File)}

    def signals(self) -> dict[tuple[str, str], Signal]:
        """Everything that the plant may report, by asset and signal."""
        signals = {}
        for asset in self.assets.values():
            signals.update({(asset.name, name): signal for name, signal in asset.signals.items()})
            if isinstance(asset, Controllable) and asset.setpoints and asset.can_rest:
                for name, signal in STATUS_SIGNALS.items():
                    signals.setdefault((asset.name, name), signal)
            for name, source in asset.inputs.items():
                if isinstance(source, Live) and asset.name != ENERGY:  # prices come with their intervals
                    signals[asset.name, name] = Signal("its present value", source.unit)
        return signals

    def signal_rules(self) -> dict[tuple[str, str], SignalRule]:
        """For each signal, all rules that match it merged into one. Where they differ, the later one wins."""
        rules, names = {}, {"/".join(key): key for key in self.signals()}
        for pattern, rule in self.spec.signals.items():
            if not fnmatch.filter(names, pattern):
                raise SpecError(f"there is no such signal{suggest(pattern, names)}", "signals", pattern)
            if rule.fresh_with and rule.fresh_with not in names:
                hint = suggest(rule.fresh_with, names)
                raise SpecError(f"there is no such signal{hint}", "signals", pattern, "fresh_with")
        for name, key in names.items():
            keys: dict[str, Any] = {"stale_after": self.control.stale_after}
            for pattern, rule in self.spec.signals.items():
                keys |= rule.model_dump(exclude_none=True) if fnmatch.fnmatchcase(name, pattern) else {}
            if keys.get("fresh_with") == name:
                del keys["fresh_with"]
            rules[key] = SignalRule.model_construct(**keys)
        return rules

    def snapshot(
        self,
        grid: TimeGrid,
        states: States | None = None,
        limits: Sequence[Limit] = (),
        knowledge: Mapping[tuple[str, str], Knowledge] | None = None,
        live: Mapping[tuple[str, str], float] | None = None,
    ) -> Snapshot:
        """Put every input that varies in time on one grid. `live` are the signals' latest values."""
        series: dict[str, dict[str, Array]] = {}
        filled = {}
        knowledge = knowledge or {}
        origin = (states or {}).get(METER, {}).get("since")
        for key, source in self.inputs.items():
            known = knowledge.get(key, Knowledge())
            values, guessed = expected(_from(origin, source), grid, self.zone, known, (live or {}).get(key))
            if key[1] == "price" and known.learnt:
                received = (known.received or Series.of([])).means(grid)
                guessed |= (
                    np.isnan(received) & ~np.isnan(known.learnt.means(grid)) & (not isinstance(source, File))
                )
            series.setdefault(key[0], {})[key[1]] = values
            if guessed.any():
                filled["/".join(key)] = guessed
        for (asset, name), known in knowledge.items():
            if asset == METER and known.learnt:
                series.setdefault(METER, {})[name] = known.learnt.resample(grid)[0]
        states = {**self.first_states, **(states or {})}
        return Snapshot(grid, states, series, filled, tuple(limits), lateness=self.control.lateness)

    @property
    def topics(self) -> dict[str, TakesMessages]:
        return {topic: asset for asset in self.having(TakesMessages).values() for topic in asset.topics}

    def at_moment(self, now: Instant, states: States) -> Snapshot:
        """A snapshot that holds states alone."""
        grid, states = TimeGrid.between(now, now + INSTANT), {**self.first_states, **states}
        return Snapshot(grid, states, lateness=self.control.lateness, open_ended=True)

    def notified(self, now: Instant, states: States, topic: str, body: Any) -> States:
        """The states after a message for an asset. Raises InputError if it is refused."""
        asset = self.topics[topic]
        try:
            notice = validate(asset.topics[topic], body, Document("", body if isinstance(body, dict) else {}))
            state = asset.notified(self.at_moment(now, states), notice)
        except SpecError as error:
            raise InputError(f"{'.'.join(map(str, error.path))}: {error}") from None
        return {**states, asset.name: state.model_dump(mode="json")}

    def relisted(
        self, now: Instant, states: States, origin: Origin, listing: Mapping[str, Mapping[str, OrderTerms]]
    ) -> States:
        """The states that change once a file lists just these orders. Raises InputError if it is refused."""
        snapshot, changed = self.at_moment(now, states), {}
        for name, store in self.having(MadeToOrder).items():
            try:
                state = store.relisted(snapshot, origin, listing.get(name, {}))
            except InputError as error:
                raise InputError(f"the {origin}'s orders for {name}: {error}") from None
            if state is not None:
                changed[name] = state.model_dump(mode="json")
        for name in changed:
            self.having(MadeToOrder)[name].check_orders(self.at_moment(now, {**states, **changed}))
        return changed

    def after_clock_jump(self, states: States, seconds: float) -> States:
        """The same states on a clock that has jumped by so many seconds."""
        moved = dict(states)
        for name, asset in self.assets.items():
            if name in states and isinstance(asset, Stateful):
                state = type(asset.initial_state()).model_validate(states[name])
                moved[name] = asset.after_clock_jump(state, seconds).model_dump(mode="json")
        return moved

    def simulate(
        self, snapshot: Snapshot, setpoints: Setpoints, physics: Physics = _as_stated
    ) -> SimulationResult:
        """Run setpoints through the physics of every asset, and price the result.

        The simulated plant passes `physics` of its own.
        """
        result = SimulationResult(snapshot, setpoints)
        for asset in self.assets.values():
            physics(asset, result)
        apart = {"materials", "products", *(charge.line for charge in self.tariff.charges)}
        result.bill.other_costs = sum(cost for line, cost in result.bill.costs.items() if line not in apart)
        for asset in self.commanded if snapshot.overrides else ():
            check_holds(asset, result)
        return result

    def advance(
        self, snapshot: Snapshot, setpoints: Setpoints, physics: Physics = _as_stated
    ) -> SimulationResult:
        """Simulate a slice of a longer run, so that no closing level is asked for at its end."""
        return self.simulate(replace(snapshot, open_ended=True), setpoints, physics)


def _from(origin: Instant | None, source: Any) -> Any:
    """The source with its rotation of daily profiles, if it has one, counted from the site's first day."""
    if isinstance(source, Live):
        return replace(source, otherwise=_from(origin, source.otherwise))
    return replace(source, origin=origin) if isinstance(source, Rotation) else source
