"""One site over one span, and what its controller could have known at each moment."""

import hashlib
import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from importlib.metadata import version

import numpy as np

from ehms.errors import InputError
from ehms.series.calendar import Span, wall_clock
from ehms.series.clock import HOUR, Instant, iso, local
from ehms.series.intervals import Series
from ehms.series.sources import File, Live
from ehms.site.site import Site
from ehms.sitefile.operation import HistorySpec, KeepSpec


@dataclass
class _Revealed(File):
    """A series file that shows only the values that were known at the simulated time."""

    known_until: Callable[[], Instant] = field(kw_only=True)
    is_price: bool = field(kw_only=True)
    announces: bool = field(kw_only=True)
    _announced: Instant | None = None

    def series(self, start: Instant, end: Instant) -> Series:
        whole = super().series(start, end)
        if self.is_price:  # a price is known for its whole interval, however long that is
            return whole.during(-np.inf, max(self.known_until(), whole.ends[0]))
        # A file may begin with the run and have no past, so its first value always counts as known.
        return whole.until(max(self.known_until(), whole.ends[0]))

    def refresh(self) -> bool:
        before, self._announced = self._announced, self.known_until()
        return self.announces and before not in (None, self._announced)


@dataclass(frozen=True, eq=False)
class Case:
    label: str
    site: Site
    span: Span
    published: int | None = 13 * 60
    """The minute of the day from which the next day's prices are known. None: each only as it begins."""
    noise: float = 0.003
    foresight_seconds: float = 600.0

    def __post_init__(self) -> None:
        self.site.require_orders()
        for file in self.site.files().values():
            series = file.series(*self.span)
            if series.starts[0] > self.span[0] or series.ends[-1] < self.span[1]:
                has, needs = (
                    " to ".join(iso(edge, self.site.zone) for edge in span)
                    for span in ((series.starts[0], series.ends[-1]), self.span)
                )
                raise InputError(f"{file.path} reaches from {has}, but the backtest from {needs}")

    @property
    def edges(self) -> list[Instant]:
        """Its start, each midnight, and its end."""
        (start, end), zone = self.span, self.site.zone
        first, last = local(start, zone).date(), local(end, zone).date()
        midnights = (wall_clock(first + timedelta(n), 0, zone) for n in range((last - first).days + 1))
        return [start, *(midnight for midnight in midnights if start < midnight < end), end]

    @property
    def tick(self) -> float:
        return float(np.gcd(int(self.site.control.step), int(self.site.control.every)))

    @property
    def fingerprint(self) -> str:
        """A hash of all inputs. A stopped backtest is resumed only if it is unchanged."""
        settings = [version("ehms"), self.site.to_record(), self.span, self.published, self.noise]
        settings += [self.site.first_states] if self.site.first_states else []
        digest = hashlib.sha256(json.dumps([*settings, self.foresight_seconds]).encode())
        for file in self.site.files().values():
            series = file.series(*self.span)
            digest.update(np.array([series.starts, series.ends, series.values]).tobytes())
        return digest.hexdigest()[:16]

    def as_known(self, now: Callable[[], Instant]) -> Site:
        """The site in control mode, with each file cut off at what was known."""
        site = deepcopy(self.site)
        for (asset, name), source in site.inputs.items():
            if isinstance(file := source.otherwise if isinstance(source, Live) else source, File):
                revealed = _Revealed(
                    file.path, file.zone, file.inner_unit, file.unit, _series=file.series(*self.span),
                    known_until=partial(self._prices_until, file, now) if name == "price" else now,
                    is_price=name == "price", announces=name == "price" and self.published is not None,
                )  # fmt: skip
                site.assets[asset].inputs[name] = (
                    replace(source, otherwise=revealed) if isinstance(source, Live) else revealed
                )
        # The simulated plant reports once a tick.
        control = site.control.model_copy(update={"mode": "control", "stale_after": 2 * self.tick})
        history = HistorySpec(keep=KeepSpec.model_construct(samples=HOUR, plans=HOUR))
        changes = {"control": control, "signals": {}, "history": history}
        return replace(site, spec=site.spec.model_copy(update=changes))

    def _prices_until(self, file: File, clock: Callable[[], Instant]) -> Instant:
        now = clock()
        if self.published is None:
            ends = file.series(*self.span).ends
            return float(ends[min(int(np.searchsorted(ends, now, side="right")), len(ends) - 1)])
        today, zone = local(now, self.site.zone).date(), self.site.zone
        return wall_clock(today + timedelta(1 + (now >= wall_clock(today, self.published, zone))), 0, zone)
