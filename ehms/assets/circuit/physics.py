from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehms.assets.meter.physics import UNLISTED, PowerMeter, worst
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.errors import InputError, suggest
from ehms.plugin.asset import Asset, Signal
from ehms.plugin.capabilities import Controllable, Electrical, ExplainsItself, LimitsGroup, StoresPower, Trend
from ehms.series.grid import Array
from ehms.spec.base import at


@dataclass(frozen=True)
class Rating:
    limit: float
    is_apparent: bool
    """Whether the limit is in kVA, and not in kW."""
    export_kw: float | None


class Circuit(PowerMeter, LimitsGroup, ExplainsItself):
    kind = "circuit"

    def __init__(self, name: str, rating: Rating, feeds: list[str]) -> None:
        super().__init__(name)
        self.rating, self.feeds = rating, feeds
        self.limit, self.unit = rating.limit, "kVA" if rating.is_apparent else "kW"
        self.export_kw = rating.limit if rating.export_kw is None else rating.export_kw
        self.members: dict[str, Electrical] = {}
        self.inner: list[Circuit] = []
        """These two are what is directly behind it."""
        self.signals["power"] = Signal(
            "the power through it, if it has a sub-meter; negative while it feeds back",
            "kW",
            highest=self.limit,
        )
        self.overloaded = SoftConstraint(name, "load above its limit", Rank.CONNECTION, self.unit, self.limit)
        self.over_export_limit = SoftConstraint(
            name, "export above its limit", Rank.CONNECTION, "kW", self.limit
        )

    @property
    def approximated(self) -> bool:  # type: ignore[override]
        """Its formulation is exact unless the assets behind it have different power factors."""
        return len({self.kvar_per_kw.get(name, 0.0) for name in self.behind}) > 1

    def connect(self, assets: Mapping[str, Asset]) -> None:
        circuits = [asset for asset in assets.values() if isinstance(asset, Circuit)]
        for index, name in enumerate(self.feeds):
            with at("feeds", index):
                for asset in _named(name, assets):
                    for circuit in circuits:
                        if asset.name in circuit.members or asset in circuit.inner:
                            raise InputError(
                                f"'{asset.name}' is already behind '{circuit.name}'. "
                                "List it once, in the innermost circuit that feeds it"
                            )
                    if isinstance(asset, Electrical):
                        self.members[asset.name] = asset
                    elif loop := asset._path_to(self):
                        raise InputError(
                            f"circuits must not feed themselves: {' feeds '.join([self.name, *loop])}"
                        )
                    else:
                        self.inner.append(asset)

    def _path_to(self, other: "Circuit") -> list[str]:
        if other is self:
            return [self.name]
        return next(([self.name, *path] for inner in self.inner if (path := inner._path_to(other))), [])

    @cached_property
    def behind(self) -> dict[str, Electrical]:
        return self.members | {name: asset for inner in self.inner for name, asset in inner.behind.items()}

    @cached_property
    def kvar_per_kw(self) -> dict[str, float]:
        """For the assets whose reactive power counts against the limit."""
        lagging = {name: asset.kvar_per_kw for name, asset in self.behind.items() if asset.kvar_per_kw}
        return lagging if self.rating.is_apparent else {}

    @property
    def nested(self) -> list[str]:
        return [inner.name for inner in self.inner]

    def sub_meters(self) -> Collection[PowerMeter]:
        return self.inner

    def covers(self) -> Collection[str]:
        return self.behind.keys()

    def doubted(self, result: SimulationResult) -> Collection[str]:
        """A machine that draws less than stated leaves no room behind when it stops."""
        return [
            name
            for name, asset in self.behind.items()
            if isinstance(asset, Controllable) and asset.setpoints and not isinstance(asset, StoresPower)
        ]

    def terms(self, snapshot: Snapshot) -> tuple[dict[str, float], Array]:
        """Its expected load: the factor on each asset's power, and the unlisted kW.

        A sub-meter covers all that is behind it. Without one, the inner circuits' sub-meters count.
        """
        if self.state(snapshot).hours_seen:
            return dict.fromkeys(self.behind, 1 + self.gain(snapshot)), self.unexplained_kw(snapshot)
        factors, unlisted = dict.fromkeys(self.members, 1.0), np.zeros(len(snapshot.grid))
        for inner_factors, kw in (inner.terms(snapshot) for inner in self.inner):
            factors, unlisted = factors | inner_factors, unlisted + kw
        return factors, unlisted

    def _flow(self, result: SimulationResult, *parts: Mapping[str, Array]) -> Array:
        """The complex power through it, in kVA, if its assets draw the sum of these parts."""
        factors, unlisted = self.terms(result.snapshot)
        power: dict[str, Array] = defaultdict(result.zeros)
        for part in parts:
            for name in factors.keys() & part.keys():
                power[name] += factors[name] * part[name]
        return self._sum(power, unlisted + result.setpoints.get(self.name, {}).get(UNLISTED, 0.0))

    def _sum(self, power: Mapping[str, Array | float], unlisted_kw: Array | float) -> Array:
        drawn = (power.get(name, 0.0) * (1 + 1j * self.kvar_per_kw.get(name, 0.0)) for name in self.behind)
        return np.asarray(sum(drawn, unlisted_kw + 0j))

    def load(self, result: SimulationResult) -> Array:
        """What its limit is on, at the highest moment of each step."""
        flow = self._flow(result, result.loads.power, result.loads.above_mean)
        return np.abs(flow) if self.kvar_per_kw else flow.real

    def export(self, result: SimulationResult) -> Array:
        return -self._flow(result, result.loads.power).real

    @property
    def limits_export(self) -> bool:
        """Whether that needs a rule of its own. A limit on the apparent power holds in both directions."""
        return self.rating.export_kw is not None or not self.kvar_per_kw

    def simulate(self, result: SimulationResult) -> None:
        flow, state = self._flow(result, result.loads.power), self.state(result.snapshot)
        kw = flow.real
        if (read := result.setpoints.get(self.name, {}).get("power")) is not None:
            explained = self._sum(result.loads.power, result.zeros()).real
            state, kw = self.learned(result, explained, read), np.where(np.isnan(read), kw, read)
        excesses = {self.overloaded: self.load(result) - self.limit}
        if self.limits_export:
            excesses[self.over_export_limit] = -flow.real - self.export_kw
        for constraint, excess in excesses.items():
            result.checks.shortfall(constraint, excess)
            result.checks.shortfall_totals[worst(constraint)] += max(float(excess.max()), 0.0)
        result.report.outputs[self.name]["power"] = kw
        if self.kvar_per_kw:
            result.show(self.name, "load", np.hypot(kw, flow.imag), "kVA")
        result.leave(self.name, state)

    def headroom(
        self, power: Mapping[str, Array | float], unlisted_kw: Array | float, asset: str | None = None
    ) -> tuple[float, float]:
        flow, slope = self._sum(power, unlisted_kw), self.kvar_per_kw.get(asset or "", 0.0)
        # The roots of (P + x)² + (Q + slope · x)² = limit², or the x that comes nearest.
        middle = -(flow.real + slope * flow.imag) / (1 + slope**2)
        squared = (1 + slope**2) * self.limit**2 - (flow.imag - slope * flow.real) ** 2
        half = np.sqrt(np.maximum(squared, 0)) / (1 + slope**2)
        return float(np.min(middle + half)), float(
            np.minimum(half - middle, flow.real + self.export_kw).min()
        )

    def headline(self) -> list[str]:
        return ["load" if self.kvar_per_kw else "power"]

    def trends(self) -> list[Trend]:
        if self.kvar_per_kw:
            return [Trend("load", "Flows", (None, self.limit))]
        feeds_back = any(asset.generates for asset in self.behind.values())
        return [Trend("power", "Flows", (-self.export_kw if feeds_back else None, self.limit))]


def _named(name: str, assets: Mapping[str, Asset]) -> list[Electrical | Circuit]:
    """The name of an entry with several units, such as batch units, stands for all of them."""
    able = {other: asset for other, asset in assets.items() if isinstance(asset, Electrical | Circuit)}
    if name in able:
        return [able[name]]
    if units := [asset for asset in able.values() if asset.place[1:] == (name,)]:
        return units
    if name in assets:
        raise InputError(f"'{name}' is a {assets[name].kind}, which draws no electric power of its own")
    raise InputError(f"there is no asset or circuit '{name}'{suggest(name, able)}")
