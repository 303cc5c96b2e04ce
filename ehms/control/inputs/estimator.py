"""Keeps each asset's state up to date by simulating it with what was measured. Nothing else writes it."""

from collections import defaultdict
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.inputs.bias.learner import BiasLearner
from ehms.control.inputs.switchings import Switchings
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot, States
from ehms.feeder.physics import FEEDER
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import CanTurnDown, Measured
from ehms.plugin.messages import Key, Reading
from ehms.plugin.state import State
from ehms.series.clock import Instant, floor_to
from ehms.series.expectation import Knowledge
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array, TimeGrid
from ehms.site.site import INSTANT, Site
from ehms.tariff.reserve.physics import Call, Reserve

Commands: TypeAlias = Mapping[str, Mapping[str, float]]

# Batches hand over on step boundaries, so a long gap is simulated in steps, up to this many.
_MOST_BOUNDARIES = 2000
# However many samples have come, one tick is cut at no more than this many of their times.
_MOST_CHANGES = 100


class Estimator:
    def __init__(
        self, site: Site, now: Instant, knowledge: Mapping[Key, Knowledge], checkpoint: dict[str, Any]
    ) -> None:
        """`knowledge` is the forecaster's view, which follows what it learns."""
        self.site, self.signals = site, site.signals()
        self._assets = site.having(Measured)
        self.rules = site.signal_rules()
        self._lifetimes = {key: rule.stale_after or 0.0 for key, rule in self.rules.items()}
        self._knowledge = knowledge
        self.measured: dict[Key, Array] = {}
        """Each signal over the grid that was last simulated."""
        self.time: Instant = now
        self._states: States = {}
        self._held: dict[Key, tuple[Instant, float]] = {}
        """Each signal's latest sample that the states have taken in."""
        self._new: dict[Key, list[tuple[Instant, float]]] = defaultdict(list)
        self._awaited: set[Key] = set()
        self._commanded: Commands = checkpoint.get("commanded", {})
        self._resuming = True
        self.switchings = Switchings(site, checkpoint.get("switchings", {}))
        if checkpoint:
            self.time = min(checkpoint["time"], now)
            self._states = {
                name: state for name, state in checkpoint["states"].items() if name in site.assets
            }
            self._held = {
                (asset, signal): (min(time, now), value)
                for asset, signal, time, value in checkpoint["signals"]
                if (asset, signal) in self.signals
            }
        self.learner = BiasLearner(site, checkpoint.get("bias", {}))
        self._apply_biases()

    @property
    def states(self) -> Mapping[str, Mapping[str, Any]]:
        return MappingProxyType({name: MappingProxyType(state) for name, state in self._states.items()})

    @property
    def awaited(self) -> frozenset[Key]:
        """The signals that have not been heard since the start, or since the link came back."""
        return frozenset(self._awaited)

    @property
    def knowledge(self) -> Mapping[Key, Knowledge]:
        return self._knowledge

    def checkpoint(self) -> dict[str, Any]:
        signals = [[*key, *sample] for key, sample in self._held.items()]
        return {
            "time": self.time,
            "states": self._states,
            "signals": signals,
            "commanded": self._commanded,
            "switchings": self.switchings.pending,
            "bias": self.learner.checkpoint(),
        }

    def await_fresh_readings(self) -> None:
        """The plant may have changed unseen, so each required signal is missing until it is heard again."""
        self._awaited = set(self.signals)

    def take_over(self, old: "Estimator") -> None:
        """The site file was reloaded. The plant stayed in view, so what was heard need not be heard again."""
        self._awaited &= old.awaited

    def shift(self, seconds: float) -> None:
        """The clock has jumped. No time has passed for the plant, and runs and rests keep their length."""
        self.time += seconds
        self._held = {key: (time + seconds, value) for key, (time, value) in self._held.items()}
        self._states = self.site.after_clock_jump(self._states, seconds)
        self.switchings.shift(seconds)

    def latest(self, key: Key) -> tuple[Instant, float] | None:
        """The time and value of a signal that is not stale."""
        sample = self._held.get(key)
        return sample if sample and sample[0] > self.time - self._lifetimes[key] else None

    def take(self, reading: Reading, now: Instant) -> None:
        """Note a good sample of a known signal. One that is older than the latest changes nothing."""
        key, time = (reading.asset, reading.signal), min(reading.time, now)
        latest = self._new[key][-1] if key in self._new else self._held.get(key)
        if latest is not None and time < latest[0]:
            return
        if latest is None and reading.asset in self._assets:
            self._put(
                reading.asset, self._assets[reading.asset].first_state(reading.signal, reading.value, time)
            )
        self._new[key].append((time, reading.value))
        if time > now - self._lifetimes[key]:
            self._awaited.discard(key)

    def lose(self, key: Key, now: Instant) -> None:
        """Make a signal stale from now on."""
        if latest := self._new.pop(key)[-1] if key in self._new else self._held.get(key):
            self._held[key] = (min(latest[0], min(now, self.time) - self._lifetimes[key]), latest[1])

    def notify(self, now: Instant, topic: str, body: Any) -> bool:
        """Pass a message to its asset, and say whether a state changed. Raises InputError to refuse it."""
        before, self._states = self._states, self.site.notified(now, self._states, topic, body)
        return self._states != before

    def restate(self, states: States) -> None:
        """Replace the states that depend on the meter, once its mean over a past span is known."""
        self._states = {**self._states, **states}

    def commit_offers(self, reserve: Reserve, grid: TimeGrid | None, offers: Array | None) -> None:
        """Make these offers binding for the reserve's blocks whose deadline has come."""
        self._put(reserve.name, reserve.settled(reserve.state(self.snapshot()), self.time, grid, offers))

    def cap_call(self, reserve: Reserve, call: Call, cap_kw: float) -> Call:
        """Fix the power that the meter must stay under during a reserve call."""
        capped = call.model_copy(update={"cap_kw": cap_kw})
        self._put(reserve.name, reserve.state(self.snapshot()).model_copy(update={"call": capped}))
        return capped

    def turn_down(
        self, asset: CanTurnDown, setpoints: dict[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float]:
        """Note that an asset serves a reserve call. Returns its lower setpoints and the kW that they save."""
        lowered, saved_kw, state = asset.turned_down(self.snapshot(), setpoints, kw, until)
        self._put(asset.name, state)
        return lowered, saved_kw

    def known(self) -> dict[Key, float]:
        """The value of every signal that is not stale."""
        return {
            key: value for key, (time, value) in self._held.items() if time > self.time - self._lifetimes[key]
        }

    def missing(self) -> list[Key]:
        known = self.known().keys() - self._awaited
        return [key for key, signal in self.signals.items() if signal.required and key not in known]

    def advance(self, now: Instant, commanded: Commands) -> SimulationResult | None:
        """Bring the states up to now. Each sample holds until the next, or until it is stale."""
        if not self._resuming:  # while the service was down, the commands from before it held
            self.switchings.note_commands(self.time, self._commanded, commanded)
            self._commanded = commanded
        self._resuming = False
        samples = {key: [sample] for key, sample in self._held.items()}
        for key, new in self._new.items():
            samples.setdefault(key, []).extend(new)
        result = None
        if now > self.time:
            series = {key: np.array(rows).T for key, rows in samples.items()}
            step, lifetimes = self.site.control.step, self._lifetimes
            changes = np.concatenate(
                [[], *(np.append(times, times + lifetimes[key]) for key, (times, _) in series.items())]
            )
            changes = np.unique(changes[(changes > self.time) & (changes < now)])
            cuts: list[Any] = [
                [self.time, now],
                np.arange(floor_to(self.time, step, self.site.zone), now, step)[-_MOST_BOUNDARIES:],
                np.arange(self.time // QUARTER * QUARTER, now, QUARTER)[-_MOST_BOUNDARIES:],
                changes[:: len(changes) // _MOST_CHANGES + 1],
            ]
            grid = TimeGrid(np.unique(np.clip(np.concatenate(cuts), self.time, now)))
            self.measured = {key: _held_on(grid, table, lifetimes[key]) for key, table in series.items()}
            result = self._simulate(grid, self.measured, self._commanded, {})
            self._states = result.states
        self.time = now

        news: dict[str, dict[str, float]] = defaultdict(dict)
        for (asset, signal), new in self._new.items():
            self._held[asset, signal] = new[-1]
            # A count that comes late would credit its gain to the time after it.
            is_count = self.signals[asset, signal].counts_up
            if new[-1][0] > now - (
                self.site.control.lateness if is_count else self._lifetimes[asset, signal]
            ):
                news[asset][signal] = new[-1][1]
        for key, rule in self.rules.items():
            if rule.fresh_with and self.latest(key) and key not in self._awaited:
                asset, _, signal = rule.fresh_with.partition("/")
                alive = self._held.get((asset, signal), (0, 0))[0]
                self._held[key] = (max(alive, self._held[key][0]), self._held[key][1])
        self._new.clear()
        if result:  # a report counts once the states have taken it in
            self.switchings.settle(now, {key: values[-1] for key, values in self.measured.items()})
        if result:
            self.learner.observe(result, self.measured, self._commanded, news)
            self._apply_biases()
        snapshot = self.snapshot()
        for asset, values in news.items():
            if asset in self._assets:
                self._put(asset, self._assets[asset].corrected(snapshot, values))
        return result

    def _apply_biases(self) -> None:
        """In the states, they reach every plan, trial and recorded cycle."""
        snapshot = self.snapshot()
        for name, machine in self.learner.machines.items():
            if (bias := self.learner.bias(name)) != machine.bias(snapshot):
                self._put(name, machine.with_bias(snapshot, bias))

    def snapshot(self) -> Snapshot:
        return self.site.at_moment(self.time, self._states)

    def snapshot_on(self, grid: TimeGrid) -> Snapshot:
        return self.site.snapshot(grid, self._states, (), self._knowledge, self.known())

    def _put(self, asset: str, state: State | None) -> None:
        if state is not None:
            self._states = {**self._states, asset: state.model_dump(mode="json")}

    def present(self, just_commanded: Commands) -> States:
        """The states to plan from. A command that was only just sent counts as carried out.

        So does a start or a stop that is under way, but a machine runs only once it says so.
        """
        values, machines = self.known(), self.switchings.machines
        switched = {name: on for name, (on, _) in self.switchings.pending.items()}
        for asset, named in just_commanded.items():
            for name, value in named.items():
                if name == "on" and asset in machines:
                    switched[asset] = bool(value)
                else:
                    values[asset, name] = value
        if just_commanded:  # the meter has not seen them yet, so it would seem to disagree
            values.pop((METER, "power"), None)
        measured = {key: np.array([value], float) for key, value in values.items()}
        states = self._simulate(
            TimeGrid.between(self.time, self.time + INSTANT), measured, just_commanded, switched
        ).states
        if FEEDER in states and FEEDER not in self._states:  # the first move of a tap is judged against this
            self._states = {**self._states, FEEDER: states[FEEDER]}
        return states

    def _simulate(
        self, grid: TimeGrid, measured: Mapping[Key, Array], commanded: Commands, switched: Mapping[str, bool]
    ) -> SimulationResult:
        snapshot, actual = self.snapshot_on(grid), {}
        unknown = np.full(len(grid), np.nan)
        for name, asset in self._assets.items():
            signals = {signal: measured.get((name, signal), unknown) for signal in asset.signals}
            setpoints = commanded.get(name, {})
            if machine := self.switchings.machines.get(name):
                starting = self.switchings.is_starting(name, grid)
                actual[name] = machine.actual_from_command(
                    snapshot, signals, setpoints, starting, switched.get(name)
                )
            else:
                actual[name] = asset.actual(snapshot, signals, setpoints)
        return self.site.advance(snapshot, actual, _as_far_as_seen)


def _as_far_as_seen(asset: Asset, result: SimulationResult) -> None:
    """A machine that fell silent while it ran is planned at rest, so the meter alone tells what it draws.

    If its last power stood and it has stopped, plans would count on that much generation.
    """
    asset.simulate(result)
    actual = result.setpoints.get(asset.name, {})
    if "seen" in actual and (unseen := ~actual["seen"] & (actual["on"] > 0.5)).any():
        result.scale_power(asset.name, ~unseen * 1.0)


def _held_on(grid: TimeGrid, samples: Array, stale_after: float) -> Array:
    times, values = samples
    latest = np.searchsorted(times, grid.starts, side="right") - 1
    return np.where((latest >= 0) & (grid.starts < times[latest] + stale_after), values[latest], np.nan)
