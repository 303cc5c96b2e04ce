"""Tells when the plant has strayed so far from its plan that a fresh one is due."""

from collections import deque
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.switchings import RAMP
from ehms.planning.plan import Plan
from ehms.plugin.capabilities import Electrical, HasPhases
from ehms.plugin.messages import Key
from ehms.series.clock import Instant

# Seconds. The time constant of the filter on the meter's and each level's distance from the plan.
_FILTER = 20.0
# Seconds for which the filtered distance must be too large.
_LASTING = 30.0


@dataclass
class _Distance:
    """How far a signal is from the plan, as a multiple of what is allowed."""

    time: Instant
    filtered: float = 0.0
    too_far_since: Instant | None = None

    def has_lasted(self, now: Instant, distance: float) -> bool:
        self.filtered += (distance - self.filtered) * min(abs(now - self.time) / _FILTER, 1)
        self.time = now
        if min(abs(self.filtered), abs(distance)) <= 1:
            self.too_far_since = None
            return False
        self.too_far_since = min(self.too_far_since or now, now)
        return now - self.too_far_since >= _LASTING


@dataclass
class _PowerRanges:
    """The least and the most kW that each asset was expected to draw, up to a moment."""

    until: Instant
    kw: dict[str, tuple[float, float]]


class DeviationWatch:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site, self.switchings = estimator, estimator.site, estimator.switchings
        self._plan: Plan | None = None
        self._distances: dict[Key, _Distance] = {}
        self._recent: deque[_PowerRanges] = deque()
        self._warned: dict[str, Instant] = {}

    def deviation(
        self, now: Instant, plan: Plan, when_planned: Mapping[Key, float], exempt: Set[str]
    ) -> str | None:
        """Call it at each tick, since it filters what it sees."""
        if plan is not self._plan:
            self._plan, self._distances = plan, {}
        if (index := plan.grid.index(now)) is None:
            return None
        self._note_expected_power(now, plan, index)
        known = {key: value for key, value in self.estimator.known().items() if key[0] not in exempt}
        lasting = [
            text
            for key, distance, text in self._distances_from(plan, index, known, when_planned)
            if self._distances.setdefault(key, _Distance(now)).has_lasted(now, distance)
        ]
        if now - plan.grid.starts[index] < self.site.control.lateness:
            return None  # the plant may still be on its way to this step's setpoints
        return next(iter([*self._wrong_states(plan, index, known, when_planned), *lasting]), None)

    def early_switch(self, now: Instant, plan: Plan, exempt: Set[str]) -> str | None:
        """A machine that switched late, so that the plan's next step would cut its run or rest short."""
        index, snapshot = plan.grid.index(now), self.estimator.snapshot()
        if index is None or index + 1 == len(plan.steps):
            return None
        then, accepted = float(plan.grid.ends[index]), plan.accepted_misses
        for name, machine in self.switchings.machines.items():
            present, coming = (step.setpoints[name]["on"] for step in plan.steps[index : index + 2])
            if present == coming or name in exempt or self._warned.get(name) == then:
                continue
            rule = machine.cut_short_at(snapshot, then)
            if rule and machine.is_on(snapshot) == present and rule.key not in accepted:
                self._warned[name] = then
                return f"{name} {'started' if present else 'stopped'} later than planned"
        return None

    def _wrong_states(
        self, plan: Plan, index: int, known: Mapping[Key, float], when_planned: Mapping[Key, float]
    ) -> Iterator[str]:
        """Signals that are no numbers have no noise, so they count at once."""
        step = plan.steps[index]
        for (asset, name), value in known.items():
            signal = self.estimator.signals[asset, name]
            if signal.replans and value != when_planned.get((asset, name), value):
                yield f"{asset}/{name} has changed"
            if not signal.required or signal.kind == "number" or asset in self.switchings.pending:
                continue
            is_switch = name == "on" and asset in self.switchings.machines
            expected = (step.setpoints if is_switch else step.expected).get(asset, {}).get(name)
            if expected is not None and signal.to_json(value) != expected:
                yield f"{asset}/{name} is {value:g}, not {expected:g}"

    def _distances_from(
        self, plan: Plan, index: int, known: Mapping[Key, float], when_planned: Mapping[Key, float]
    ) -> Iterator[tuple[Key, float, str]]:
        step, share = plan.steps[index], self.site.control.deviation

        def distance(value: float, low: float, high: float, size: float) -> float:
            return (value - min(max(value, low), high)) / max(share * size, 1e-9)

        if (power := known.get((METER, "power"))) is not None:
            # Each asset may still be anywhere on its way from what it was expected to draw a moment ago.
            low = high = step.power_kw
            for asset in self._recent[-1].kw:
                planned = step.expected[asset]["power"]
                low += min(ranges.kw[asset][0] for ranges in self._recent) - planned
                high += max(ranges.kw[asset][1] for ranges in self._recent) - planned
            text = f"the meter reads {power:.0f} kW, not {step.power_kw:.0f} kW"
            yield (METER, "power"), distance(power, low, high, max(plan.peak_kw, 1.0)), text
        for key, measured in known.items():
            (asset, name), signal = key, self.estimator.signals[key]
            if (
                signal.required
                and signal.span
                and (value := step.expected.get(asset, {}).get(name)) is not None
            ):
                before = (
                    plan.steps[index - 1].expected[asset][name] if index else when_planned.get(key, measured)
                )
                text = f"{asset}/{name} is {measured:g}, not {value:g}"
                yield key, distance(measured, min(before, value), max(before, value), signal.span), text

    def _note_expected_power(self, now: Instant, plan: Plan, index: int) -> None:
        kw, snapshot = {}, self.estimator.snapshot()
        for asset in self.site.commanded:
            if (planned := plan.steps[index].expected.get(asset.name, {}).get("power")) is None:
                continue
            kw[asset.name] = (planned, planned)
            # A step's mean says little about a machine that starts, or ends a phase, within the step.
            changes = (
                isinstance(asset, HasPhases)
                and plan.grid.starts[index] < asset.phase_end(snapshot) < plan.grid.ends[index]
            )
            if isinstance(asset, Electrical) and (changes or asset.name in self.switchings.pending):
                least, most = asset.power_range(snapshot)
                kw[asset.name] = (min(float(np.min(least)), planned), max(float(np.max(most)), planned))
        if self._recent:
            self._recent[-1].until = now
        if not self._recent or self._recent[-1].kw != kw:
            self._recent.append(_PowerRanges(now, kw))
        while not 0 <= now - self._recent[0].until < RAMP:
            self._recent.popleft()
