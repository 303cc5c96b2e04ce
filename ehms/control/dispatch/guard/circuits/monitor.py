"""What a circuit carries at present: what its sub-meter reads, or else what its assets report."""

from collections.abc import Mapping

from ehms.control.dispatch.guard.caps import CLEARANCE
from ehms.control.dispatch.guard.counted import Counters
from ehms.control.dispatch.guard.course import Course
from ehms.control.dispatch.guard.load import LAG, Load, LoadMonitor
from ehms.control.dispatch.guard.ramp_down import RAMP
from ehms.control.inputs.estimator import Estimator
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Values
from ehms.plugin.bias import MOST_BIAS
from ehms.plugin.capabilities import LimitsGroup
from ehms.series.clock import Instant
from ehms.series.grid import Array


class CircuitMonitor(LoadMonitor):
    def __init__(self, estimator: Estimator, circuit: LimitsGroup, inner: list["CircuitMonitor"]) -> None:
        super().__init__(estimator, {}, circuit.name, circuit.behind)
        self.circuit, self._inner = circuit, inner
        self._falling: set[str] = set()
        """The machines whose last change of setpoints lowered their power."""
        self._overdrawn: dict[str, float] = {}
        """The factor by which a machine last drew more than its setpoints explain."""
        self._unlisted_before = 0.0
        """The unlisted load when the setpoints last changed."""

    @classmethod
    def of_site(cls, estimator: Estimator) -> list["CircuitMonitor"]:
        """Each comes after those of the circuits behind it."""
        circuits, monitors = estimator.site.having(LimitsGroup), dict[str, CircuitMonitor]()

        def monitor(name: str) -> CircuitMonitor:
            if name not in monitors:
                monitors[name] = cls(estimator, circuits[name], list(map(monitor, circuits[name].nested)))
            return monitors[name]

        for name in circuits:
            monitor(name)
        return list(monitors.values())

    @property
    def knows_the_load(self) -> bool:
        return bool(self._lately_unexplained)

    def measure(self, result: SimulationResult, sent: Values, counters: Counters | None = None) -> None:
        super().measure(result, sent, None)
        if super().knows_the_load:
            return
        if self._inner and self._sample is None:
            low, high = (sum(inner._unexplained[end] for inner in self._inner) for end in (0, 1))
        else:  # a sub-meter that has fallen silent leaves what was learnt from it
            listed = sum(float(kw[-1]) for name, kw in result.loads.power.items() if name in self.power)
            low = high = float(result.report.outputs[self.meter]["power"][-1]) - listed
        self._note(result.grid.end, (low, high), (low + self.machines_kw, high + self.machines_kw))

    def _note(self, time: Instant, unexplained: tuple[float, float], metered: tuple[float, float]) -> None:
        """While machines change, a sample gives a wide range. The unlisted load stays if that allows it.

        Otherwise each cut would hide what is left of an overload for some seconds.
        """
        low, high = unexplained
        stays = min(max(self._unexplained[0], low), high) if self._lately_unexplained else low
        super()._note(time, (stays, high), metered)

    def load(self, now: Instant) -> Load | None:
        band_kw = max(3 * self.noise_kw, CLEARANCE * self.circuit.limit)
        self._ramp_down.give_up_if_hidden(now, self._metered[0] - band_kw, LAG)
        return super().load(now)

    def expect(self, now: Instant, setpoints: Values, until: Instant) -> None:
        asked, on_their_way = dict(self._asked_kw), self._falling & self.changing(now)
        awaited_kw, last = self.awaited_kw, self._asked
        super().expect(now, setpoints, until)
        if self._asked is last:
            return
        self._unlisted_before = self._unexplained[0] - awaited_kw
        for name, kw in asked.items():
            if kw > 0 and name not in on_their_way:
                self._overdrawn[name] = min(max(self.power[name] / kw, 1.0), 1 + MOST_BIAS)
        self._falling = {
            name
            for name, kw in asked.items()
            if self._asked_kw[name] < kw or (name in on_their_way and self._asked_kw[name] == kw)
        }

    @property
    def awaited_kw(self) -> float:
        """Only a fall that machines have reported and the sub-meter has not shown. It looks unlisted."""
        return min(super().awaited_kw, max(self._unexplained[0] - self._unlisted_before, 0.0))

    def changing(self, now: Instant) -> set[str]:
        """The machines whose setpoints are so new that their power may not have followed yet."""
        return {name for name, time in self._changed.items() if 0 <= now - time < RAMP}

    def heading_for(self, name: str, course: Course) -> Array:
        """What a machine will draw once it has followed the setpoints of a course."""
        kw = course.power(name) * self._overdrawn.get(name, 1.0)
        return kw if name in self._falling else kw + max(self.power[name] - kw[0], 0.0)

    def lasting_kw(self, now: Instant) -> float:
        """The load that has stood for some seconds. It shows a step sooner than the settled load does."""
        return min(kw for time, kw in self._recent if time >= now - LAG) - self.awaited_kw

    def unlisted_kw(self, load_kw: float) -> float:
        """The part of a figure in a `Load` that no asset accounts for."""
        return load_kw - self.machines_kw

    def is_over(self, power: Mapping[str, float], unlisted_kw: float, tolerance_kw: float) -> bool:
        return self.circuit.headroom(power, unlisted_kw)[0] < -tolerance_kw
