"""Judges the service by what the true plant did, slice by slice and in constant memory.

It reads nothing of the service's own state, so a fault in the estimator or the guard cannot hide from it.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Set
from dataclasses import dataclass

from ehms.assets.parts.switching.physics import Machine
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.plugin.capabilities import Resource, StoresPower
from ehms.series.clock import HOUR, Instant, iso, local
from ehms.site.site import Site

# Seconds that the service is given to see a change and to answer it.
REACTION = 30.0
# A mean may pass its cap by this share, for the meter's noise.
_TOLERANCE = 0.01
_NEAR_AN_END = 0.2
_LEAST_EXPORT_KW = 0.5
MOST_SWITCHINGS_AN_HOUR = 6


@dataclass(frozen=True)
class Slice:
    start: Instant
    end: Instant
    kw: float
    least_kw: float
    """What the meter would read had the service shed all that it could."""
    is_seen: bool
    is_blind: bool
    """Whether the service could see nothing of the plant."""


class Referee:
    """For a site with one monthly demand charge and no export."""

    def __init__(self, site: Site, start: Instant, reaction: float = REACTION) -> None:
        self.site, self.reaction, self.machines = site, reaction, site.having(Machine)
        self.batteries = site.having(StoresPower)
        self.interval = site.demand_charges[0].interval
        self.offences: list[str] = []
        self.limits: dict[str, tuple[Limit, Instant]] = {}
        """Each limit, and since when the service has known of it."""
        self.peak_kw = site.spec.tariff.demand[0].peak_so_far
        """The month's true peak so far, or the one that a plan has chosen to pay for if that is higher."""
        self._seen_peak_kw = self.peak_kw
        """The true peak of the intervals that the service saw whole. It has no cause to defend less."""
        self._month = local(start, site.zone).month
        self._slices: list[Slice] = []
        self._exporting_since = math.inf
        self._switched = dict.fromkeys(self.machines, (False, -math.inf))
        self._switchings: dict[str, deque[Instant]] = defaultdict(
            lambda: deque(maxlen=MOST_SWITCHINGS_AN_HOUR)
        )

    def offend(self, time: Instant, text: str) -> None:
        self.offences.append(f"{iso(time, self.site.zone)[:19]} {text}")

    def announce(self, limit: Limit, now: Instant) -> None:
        self.limits[limit.id] = (limit, now)

    def choose_peak(self, kw: float) -> None:
        """A plan has weighed this peak against its price."""
        self.peak_kw = max(self.peak_kw, kw * (1 + self.site.control.margin + 2 * _TOLERANCE))

    def watch(self, result: SimulationResult, beyond_reach: Set[str]) -> None:
        """Take the next slice. The service does not answer for the assets that are `beyond_reach` in it."""
        start, end, kw = result.grid.start, result.grid.end, float(result.meter.grid_kw[0])
        self._watch_switchings(result, beyond_reach)
        self._watch_export(result, beyond_reach)
        spared = self._needed(result) | beyond_reach
        shed = [name for name in self.site.spec.guard.shed if name not in spared]
        least_kw = kw - sum(self._sheddable_kw(name, result) for name in shed)
        is_blind = beyond_reach >= {asset.name for asset in self.site.commanded}
        while start < end:
            boundary = (start // self.interval + 1) * self.interval
            self._slices.append(Slice(start, min(end, boundary), kw, least_kw, not beyond_reach, is_blind))
            if end >= boundary:
                self._close_interval(boundary)
            start = boundary

    def _sheddable_kw(self, name: str, result: SimulationResult) -> float:
        """A battery counts with what it can keep up for a step, so that its last kWh count only once."""
        now, kw = result.grid.start, float(result.loads.power[name][0])
        if battery := self.batteries.get(name):
            return battery.turned_down(
                result.snapshot, {"power": kw}, math.inf, now + self.site.control.step
            )[1]
        return kw if self._may_stop(name, now) else float(result.loads.headroom[name][0])

    def _needed(self, result: SimulationResult) -> set[str]:
        """The machines that keep a store from running empty or over, which comes before any limit."""
        ends = {
            name: store.nearness(result.report.outputs[name]["level"][0], _NEAR_AN_END)
            for name, store in self.site.having(Resource).items()
        }
        return {
            name
            for name, machine in self.machines.items()
            if "low" in map(ends.get, machine.most_made) or "full" in map(ends.get, machine.most_taken)
        }

    def _may_stop(self, name: str, now: Instant) -> bool:
        if name not in self.machines:
            return False
        on, since = self._switched[name]
        return on and now >= since + self.machines[name].switching.min_run

    def may_owe(self, name: str, on: bool, now: Instant, unseen_until: Instant) -> bool:
        """Whether a machine may still be within its minimum run, or its minimum rest if not `on`."""
        if name not in self.machines:
            return False
        rules, (is_on, since) = self.machines[name].switching, self._switched[name]
        least = rules.min_run if on else rules.min_rest
        began = max(since if is_on == on else -math.inf, unseen_until)
        return bool(least) and now < began + least + self.site.control.lateness

    def _close_interval(self, end: Instant) -> None:
        start = end - self.interval
        self._hold("the billed peak", self.peak_kw, self._slices, start)
        mean_kw = _energy(self._slices) / self.interval
        self.peak_kw = max(self.peak_kw, mean_kw)
        if all(piece.is_seen for piece in self._slices):
            self._seen_peak_kw = max(self._seen_peak_kw, mean_kw)
        if (month := local(end, self.site.zone).month) != self._month:
            self._month, self.peak_kw, self._seen_peak_kw = month, 0.0, 0.0
        for limit, known in self.limits.values():
            if limit.start <= start and end <= limit.end:
                self._hold("the utility's limit", limit.limit_kw, self._slices, known)
        self.limits = {key: entry for key, entry in self.limits.items() if entry[0].end > end}
        self._slices = []

    def _hold(self, name: str, cap_kw: float, slices: list[Slice], known: Instant) -> None:
        """Compare with a controller that sheds down to the cap, as far as it can, and foresees nothing."""
        unavoidable, before = 0.0, cap_kw
        for piece in slices:
            best = piece.kw if piece.start < known else max(piece.least_kw, min(piece.kw, cap_kw))
            unavoidable += best * (piece.end - piece.start)
            unavoidable += max(min(piece.kw - before, piece.kw - best), 0) * self.reaction
            before = max(piece.kw, cap_kw)
        mean_kw = _energy(slices) / self.interval
        if mean_kw > max(cap_kw, unavoidable / self.interval) * (1 + _TOLERANCE):
            self.offend(slices[0].start, f"{name} was passed: {mean_kw:.1f} kW against {cap_kw:.1f} kW")

    def _watch_export(self, result: SimulationResult, beyond_reach: Set[str]) -> None:
        kw, feeding = result.meter.grid_kw[0], {name for name, kw in result.loads.power.items() if kw[0] < 0}
        if kw > -_LEAST_EXPORT_KW or feeding <= beyond_reach:
            self._exporting_since = math.inf
            return
        self._exporting_since = min(self._exporting_since, result.grid.start)
        if result.grid.start <= self._exporting_since + self.reaction < result.grid.end:
            self.offend(self._exporting_since, f"a forbidden export went on: {-kw:.1f} kW")

    def _watch_switchings(self, result: SimulationResult, beyond_reach: Set[str]) -> None:
        now = result.grid.start
        for name, machine in self.machines.items():
            on, (was_on, since) = bool(result.report.outputs[name]["on"][0]), self._switched[name]
            if on == was_on:
                continue
            self._switched[name] = (on, now)
            if name in beyond_reach:
                continue
            rule, least = (
                ("run", machine.switching.min_run) if was_on else ("rest", machine.switching.min_rest)
            )
            if now - since < least - self.site.control.lateness:
                self.offend(now, f"a minimum {rule} was cut short: {name} after {now - since:.0f} s")
            recent = self._switchings[name]
            if len(recent) == recent.maxlen and now - recent[0] < HOUR:
                self.offend(now, f"too many switchings: {name}, more than {recent.maxlen} in an hour")
            recent.append(now)

    def _ending_discharge_kw(self, moment: SimulationResult) -> float:
        """What the batteries give now, but have no charge left to give until the step ends."""
        step, ending = self.site.control.step, 0.0
        until = (moment.grid.start // step + 1) * step
        for name, battery in self.batteries.items():
            lasting_kw = battery.turned_down(moment.snapshot, {"power": 0.0}, math.inf, until)[1]
            ending += max(-float(moment.loads.power[name][0]) - lasting_kw, 0.0)
        return ending

    def stopped_by_guard(self, name: str, moment: SimulationResult) -> None:
        """The guard stops a machine. `moment` is what the plant does until it obeys."""
        if any(piece.is_blind for piece in self._slices):
            return  # it cannot know how much of the interval's energy is left
        now, slowing_kw = moment.grid.start, moment.loads.headroom[name][0]
        kw = moment.meter.grid_kw[0] + self._ending_discharge_kw(moment)
        end = (now // self.interval + 1) * self.interval
        caps = [limit.limit_kw for limit, _ in self.limits.values() if limit.start < end and now < limit.end]
        cap_kw = min([self._seen_peak_kw, *caps])
        allowed_kw = min(cap_kw, (cap_kw * self.interval - _energy(self._slices)) / (end - now))
        if slowing_kw and kw - slowing_kw < allowed_kw * (1 - 3 * _TOLERANCE):
            self.offend(now, f"a stop where slowing would do: {name}, at {kw:.1f} kW against {cap_kw:.1f} kW")


def _energy(slices: Iterable[Slice]) -> float:
    """In kW × s."""
    return sum(piece.kw * (piece.end - piece.start) for piece in slices)
