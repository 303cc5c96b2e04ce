"""A site that has been checked: its settings and the physics of its assets."""

import fnmatch
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import numpy as np

from ehms.assets.holds import check_holds
from ehms.assets.meter.physics import METER
from ehms.core.asset import Asset, Signal
from ehms.core.ledger import Ledger
from ehms.core.limit import Limit
from ehms.core.snapshot import Setpoints, Snapshot, States
from ehms.core.wish import Rank
from ehms.errors import InputError, suggest
from ehms.series.clock import Instant
from ehms.series.grid import Array, Grid
from ehms.series.intervals import Series
from ehms.series.sources import File, Live, Rotation, Source
from ehms.site.document import Document
from ehms.site.operation import SignalRule
from ehms.site.spec import ControlSpec, SiteSpec
from ehms.site.validation import validate
from ehms.spec.base import SpecError
from ehms.tariff.energy.physics import ENERGY

# The length of a grid that stands for one moment.
INSTANT = 1e-3
ATTACHMENTS = "(attachments)"


@dataclass(frozen=True, eq=False)
class Site:
    spec: SiteSpec
    document: Document
    folder: Path
    """Where the history goes if its path is relative."""
    zone: ZoneInfo
    assets: dict[str, Asset]
    """In the order of their stages."""
    attachments: dict[str, str]
    notes: list[str]

    def to_record(self) -> dict[str, Any]:
        """The site file with the files that belong to it, from which `recorded_site` builds it again."""
        record = (
            {**self.document.data, ATTACHMENTS: self.attachments} if self.attachments else self.document.data
        )
        if "://" in (location := self.spec.history.database):  # a password may stand in it, in two ways
            bare = re.sub(r":[^/].*@", "@", location.partition("?")[0])
            record = {**record, "history": {**record["history"], "database": bare}}
        return record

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
    def database(self) -> str:
        """It may hold a password, so it is never to be shown."""
        location, password = self.spec.history.database, self.spec.history.password
        if "://" not in location:
            return str(self.state_folder / Path(location).expanduser())
        if password:
            return location.replace("@", f":{quote(password.reveal(self.folder), safe='')}@", 1)
        return location

    @property
    def state_folder(self) -> Path:
        """Where the service writes: systemd's state directory, or else beside the site file."""
        return Path(os.environ.get("STATE_DIRECTORY") or self.folder)

    @property
    def spool(self) -> Path:
        location = self.spec.history.database
        return (
            self.state_folder / f"{self.name}.spool" if "://" in location else Path(f"{self.database}.spool")
        )

    @property
    def price(self) -> Source:
        return self.assets[ENERGY].inputs["price"]

    @property
    def commanded(self) -> list[Asset]:
        return [asset for asset in self.assets.values() if asset.setpoints]

    def files(self) -> dict[str, File]:
        return {
            f"{asset.name}/{name}": source
            for asset in self.assets.values()
            for name, source in asset.inputs.items()
            if isinstance(source, File)
        }

    def signals(self) -> dict[tuple[str, str], Signal]:
        """Everything that the plant may report, by asset and signal."""
        signals = {}
        for asset in self.assets.values():
            signals.update({(asset.name, name): signal for name, signal in asset.signals.items()})
            for name, source in asset.inputs.items():
                if isinstance(source, Live) and asset.name != ENERGY:  # prices come with their intervals
                    signals[asset.name, name] = Signal("its present value", source.unit)
        return signals

    def signal_rules(self) -> dict[tuple[str, str], SignalRule]:
        """For each signal, the keys of all rules that match it; the later one wins."""
        rules, names = {}, {"/".join(key): key for key in self.signals()}
        for pattern, rule in self.spec.signals.items():
            if not fnmatch.filter(names, pattern):
                raise SpecError(f"there is no such signal{suggest(pattern, names)}", "signals", pattern)
            if rule.fresh_with and rule.fresh_with not in names:
                raise SpecError(
                    f"there is no such signal{suggest(rule.fresh_with, names)}",
                    "signals",
                    pattern,
                    "fresh_with",
                )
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
        grid: Grid,
        states: States | None = None,
        limits: Sequence[Limit] = (),
        prices: Series | None = None,
        live: Mapping[tuple[str, str], float] | None = None,
    ) -> Snapshot:
        """Put every input that varies in time on one grid. `prices` are newer than the site file's."""
        series: dict[str, dict[str, Array]] = {}
        filled = {}
        for asset in self.assets.values():
            for name, source in asset.inputs.items():
                if isinstance(source, Rotation):
                    source = replace(source, origin=(states or {}).get(METER, {}).get("since"))
                known = source.series(grid.start, grid.end)
                news = prices if asset.name == ENERGY else None
                if isinstance(source, Live) and (value := (live or {}).get((asset.name, name))) is not None:
                    news = Series.of([(grid.start, grid.end, value * source.to_inner_unit + source.offset)])
                values, guessed = (known.overlaid(news) if news else known).resample(grid)
                if isinstance(source, Live):
                    guessed = news.resample(grid)[1] if news else np.ones(len(grid), bool)
                series.setdefault(asset.name, {})[name] = values
                if guessed.any():
                    filled[f"{asset.name}/{name}"] = guessed
        return Snapshot(grid, states or {}, series, filled, tuple(limits), lateness=self.control.lateness)

    @property
    def topics(self) -> dict[str, Asset]:
        return {topic: asset for asset in self.assets.values() for topic in asset.topics}

    def at_moment(self, now: Instant, states: States) -> Snapshot:
        """A snapshot that holds states alone."""
        return Snapshot(
            Grid.between(now, now + INSTANT), states, lateness=self.control.lateness, open_ended=True
        )

    def notified(self, now: Instant, states: States, topic: str, body: Any) -> States:
        """The states after a message for an asset. Raises InputError if it is refused."""
        asset = self.topics[topic]
        try:
            notice = validate(asset.topics[topic], body, Document("", body if isinstance(body, dict) else {}))
            state = asset.notified(self.at_moment(now, states), notice)
        except SpecError as error:
            raise InputError(f"{'.'.join(map(str, error.path))}: {error}") from None
        return {**states, asset.name: state.model_dump(mode="json")}

    def replay(self, snapshot: Snapshot, setpoints: Setpoints) -> Ledger:
        """Play setpoints through the physics of every asset, and price the result."""
        ledger = Ledger(snapshot, setpoints)
        for asset in self.assets.values():
            asset.replay(ledger)
        for asset in self.commanded if snapshot.overrides else ():
            check_holds(asset, ledger)
        return ledger

    def advance(self, snapshot: Snapshot, setpoints: Setpoints) -> Ledger:
        """Replay a slice of a run that goes on."""
        return self.replay(replace(snapshot, open_ended=True), setpoints)
