from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import AwareDatetime, Field

from ehms.assets.battery.cells import Cells
from ehms.assets.cars.charger import Charger
from ehms.assets.cars.visits import FleetState, Habits, Parked, Visits
from ehms.domain.checks import POWER_TOLERANCE_KW, RELATIVE_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.errors import InputError, suggest
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    CanTurnDown,
    Electrical,
    ExplainsItself,
    Notice,
    Stateful,
    TakesMessages,
    TakesTurns,
)
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, held
from ehms.spec.base import SpecError

# A step shorter than this many hours only stands for a moment, so its power counts as no change of direction.
_BLINK = 1e-5
# Seconds. Cars whose time to spare differs by less than this are equally urgent.
_AS_URGENT = 900.0


class Arrival(Notice):
    car: str
    departure: AwareDatetime | None = None
    soc: float | None = Field(None, ge=0, le=100)
    leaves_with: float | None = Field(None, ge=0, le=100)
    left: bool = False


class Fleet(Electrical, Stateful[FleetState], TakesTurns, CanTurnDown, TakesMessages, ExplainsItself):
    kind = "fleet of cars"
    stage = Stage.MACHINES
    approximated = True

    def __init__(
        self, name: str, cars: list[str], cells: Cells, habits: Habits, switches: int | None, charger: Charger
    ) -> None:
        super().__init__(name)
        self.cars, self.cells, self.habits, self.switches = cars, cells, habits, switches
        self.charger = charger
        self.generates = cells.discharge_kw > 0
        self.keys = [f"{car}_power" for car in cars]
        self.setpoints = dict.fromkeys(self.keys, Signal("positive to charge, negative to feed back", "kW"))
        plugged = Signal("whether it is plugged in; without it, as expected", kind="boolean", replans=True)
        soc = Signal("its state of charge; without it, added up from the setpoints", "%", highest=100.0)
        for car in cars:
            self.signals.update({f"{car}_plugged": plugged, f"{car}_soc": soc})
        self.topics = {f"cars/{name}": Arrival}
        self.below_minimum = SoftConstraint(
            name, "a car's charge is below its minimum", Rank.BANDS, "kWh", cells.capacity
        )

    def short(self, departure: Instant) -> SoftConstraint:
        rule = f"short of the charge due {local(departure, self.habits.zone):%Y-%m-%d %H:%M}"
        return SoftConstraint(self.name, rule, Rank.PRODUCTION, "kWh", self.cells.capacity)

    def initial_state(self) -> FleetState:
        return FleetState()

    def after_clock_jump(self, state: FleetState, seconds: float) -> FleetState:
        """A stay keeps its length. A departure that was announced, or that ends a shift, keeps its time."""
        moved = state.shifted(seconds)

        def is_on_the_calendar(car: str, departure: Instant) -> bool:
            shift_ends = [end for _, end in self.habits.expected(departure - 1, departure)]
            return car in state.announced or departure in shift_ends

        kept = {car: stay for car, stay in state.parked.items() if is_on_the_calendar(car, stay.departure)}
        return moved.model_copy(update={"parked": moved.parked | kept, "announced": state.announced})

    def visits(self, snapshot: Snapshot) -> Visits:
        return self.habits.visits(self.cars, self.state(snapshot), snapshot.grid)

    def tops_up(self, visits: Visits, hours: Array) -> Array:
        """The visits that are due to leave so nearly full that a step at the least power may not fit.

        A plan may send these the least power in their last step, and count on the car to stop when full.
        """
        step_kwh = self.charger.least_kw * self.cells.charge_efficiency * hours.max()
        return np.asarray(visits.due + step_kwh > self.cells.highest)

    def simulate(self, result: SimulationResult) -> None:
        grid, visits, cells = result.grid, self.visits(result.snapshot), self.cells
        asked_kw = np.array([result.setpoints[self.name][key] for key in self.keys])
        present = visits.present(len(grid))
        kw, levels = self._within_reach(visits, asked_kw[visits.car] * present, grid.hours)
        by_car, soc = np.zeros((2, *asked_kw.shape))
        np.add.at(by_car, visits.car, kw)
        np.add.at(soc, visits.car, levels * present * 100 / cells.capacity)
        directions, switches = _turns(
            visits, kw * (grid.hours > _BLINK), 10 * RELATIVE_TOLERANCE * cells.charge_kw
        )

        def forbid(rule: str, broken: Array, cars: Array) -> None:
            for row in np.flatnonzero(broken.any(axis=1))[:1]:
                result.checks.forbid(self.name, f"car {self.cars[cars[row]]} {rule}", broken[row])

        every = np.arange(len(self.cars))
        forbid("is outside its range of power", cells.outside_ratings(asked_kw, RELATIVE_TOLERANCE), every)
        tolerance = RELATIVE_TOLERANCE * cells.charge_kw
        forbid("is below its charger's least power", self.charger.below_least(asked_kw, tolerance), every)
        refused_kw = np.abs(asked_kw - by_car)
        if self.charger.least_kw:
            above_mean = (asked_kw[visits.car] - kw) * (kw > 0)
            result.loads.above_mean[self.name] = above_mean.sum(axis=0)
            is_least = asked_kw[visits.car] <= self.charger.least_kw + tolerance
            np.subtract.at(
                refused_kw, visits.car, above_mean * is_least * self.tops_up(visits, grid.hours)[:, None]
            )
        if self.switches is not None:
            allowed = np.maximum(self.switches, visits.switches[:, None])
            forbid("switches too often", switches > allowed, visits.car)
        if not result.snapshot.open_ended:  # a real charger stops by itself; a plan must not count on that
            refused = np.cumsum(refused_kw * grid.hours, axis=1) > RELATIVE_TOLERANCE * cells.capacity
            forbid("is away, full or empty when it is to take or give power", refused, every)
        result.checks.shortfall(
            self.below_minimum, (self._lacking(cells.lowest - levels) * present).sum(axis=0)
        )
        lacking = self._lacking(visits.due - levels[:, -1])
        for departure in np.unique(visits.departure[visits.departure <= grid.end]).tolist():
            short = float(lacking[visits.departure == departure].sum())
            result.checks.shortfall_once(self.short(departure), short, (departure, departure))
        if cells.wear_cost:
            result.bill.costs["wear"] += cells.wear_cost * float(np.maximum(-kw, 0).sum(axis=0) @ grid.hours)
        result.draw(self.name, by_car.sum(axis=0))
        if (commanded := result.setpoints[self.name].get("commanded")) is not None:
            result.loads.assumed[self.name] = bool(commanded.all())
        result.loads.headroom[self.name] = np.maximum(by_car, 0).sum(axis=0)
        result.report.outputs[self.name].update(
            zip((f"{car}_soc" for car in self.cars), soc.round(3), strict=True)
        )
        result.show(self.name, "parked", present.sum(axis=0) * 1.0, "cars")
        parked = self._parked(visits, visits.departure > grid.end, levels[:, -1], directions, switches[:, -1])
        parked, announced = self._as_seen(parked, result), self._announced(result.snapshot)
        result.leave(self.name, FleetState(parked=parked, announced=announced, met_until=grid.end))

    def _lacking(self, kwh: Array) -> Array:
        """Each car may be off by the solver's tolerance; the sum over a fleet must not count that."""
        return np.where(kwh > RELATIVE_TOLERANCE * self.cells.capacity, kwh, 0)

    def _within_reach(self, visits: Visits, asked_kw: Array, hours: Array) -> tuple[Array, Array]:
        """The power that each visit really takes, and its level at the end of each step."""
        gains, levels = self.cells.stored(asked_kw) * hours, np.empty(asked_kw.shape)
        level, ceiling = visits.level, np.maximum(self.cells.highest, visits.level)
        for step in range(len(hours)):
            level = levels[:, step] = np.clip(level + gains[:, step], 0, ceiling)
        reached = np.diff(levels, prepend=visits.level[:, None])
        return np.where(np.abs(reached - gains) < 1e-12, asked_kw, self.cells.drawn(reached / hours)), levels

    def _parked(
        self, visits: Visits, chosen: Array, levels: Array, directions: Array, switches: Array
    ) -> dict[str, Parked]:
        columns = (
            visits.car,
            levels,
            visits.due,
            visits.departure,
            directions.astype(int),
            switches.astype(int),
        )
        rows = zip(*(column[chosen].tolist() for column in columns), strict=True)
        return {self.cars[car]: Parked(*rest) for car, *rest in rows}

    def _as_seen(self, parked: dict[str, Parked], result: SimulationResult) -> dict[str, Parked]:
        """A car whose charger says that it is not there is not counted on, whatever was expected."""
        seen = result.setpoints[self.name].get("plugged")
        absent = set() if seen is None else {self.cars[car] for car in np.flatnonzero(seen == 0)}
        return {car: stay for car, stay in parked.items() if car not in absent}

    def _announced(self, snapshot: Snapshot) -> dict[str, Parked]:
        announced = self.state(snapshot).announced
        return {car: stay for car, stay in announced.items() if stay.departure > snapshot.grid.end}

    def _arrived(self, car: str, now: Instant) -> Parked:
        return Parked(self.habits.brought[self.cars.index(car)], self.habits.due, self.habits.departure(now))

    def _at(self, snapshot: Snapshot) -> tuple[dict[str, Parked], Instant]:
        """The cars that are parked at the snapshot's start or arrive just then, and the new `met_until`."""
        visits, now = self.visits(snapshot), snapshot.grid.start
        there = (visits.arrival <= now) & (visits.departure > now)
        parked = self._parked(visits, there, visits.level, visits.direction, visits.switches)
        return parked, float(np.nextafter(now, np.inf))

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> FleetState:
        parked, met_until = self._at(snapshot)
        announced = self._announced(snapshot)
        for car in self.cars:
            plugged, soc = news.get(f"{car}_plugged"), news.get(f"{car}_soc")
            if plugged is not None and plugged < 0.5:
                parked.pop(car, None)
            elif plugged is not None and car not in parked:
                parked[car] = announced.get(car) or self._arrived(car, snapshot.grid.start)
            if soc is not None and car in parked:
                parked[car] = parked[car]._replace(level=max(soc, 0) / 100 * self.cells.capacity)
        return FleetState(parked=parked, announced=announced, met_until=met_until)

    def notified(self, snapshot: Snapshot, notice: Any) -> FleetState:
        parked, met_until = self._at(snapshot)
        now = snapshot.grid.start
        per_cent = self.cells.capacity / 100
        if notice.car not in self.cars:
            raise SpecError(f"there is no car '{notice.car}'{suggest(notice.car, self.cars[:20])}", "car")
        if notice.departure and notice.departure.timestamp() <= now:
            raise InputError("needs a 'departure' that is still to come")
        car = parked.pop(notice.car, None) or self._arrived(notice.car, now)
        announced = {name: stay for name, stay in self._announced(snapshot).items() if name != notice.car}
        if not notice.left:
            due = car.due if notice.leaves_with is None else notice.leaves_with * per_cent
            parked[notice.car] = announced[notice.car] = car._replace(
                level=car.level if notice.soc is None else notice.soc * per_cent,
                due=min(due, self.cells.highest),
                departure=notice.departure.timestamp() if notice.departure else car.departure,
            )
        return FleetState(parked=parked, announced=announced, met_until=met_until)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        setpoints = {**self.safe_setpoints(snapshot), **commanded}
        powers = np.array([setpoints[key] for key in self.keys], float)[:, None].repeat(
            len(snapshot.grid), axis=1
        )
        plugged = np.array([measured[f"{car}_plugged"][-1] for car in self.cars])
        known = {"plugged": plugged.round(), "commanded": np.full(len(snapshot.grid), bool(commanded))}
        return {**dict(zip(self.keys, powers, strict=True)), **known}

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """A charger that nobody commands fills its car."""
        return dict.fromkeys(self.keys, self.cells.charge_kw)

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.keys, 0.0)

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return self.charger.turns_down

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, None]:
        """It saves more than `kw` where a car has to pause. Those with the most time to spare pause first."""
        cells, parked = self.cells, self._at(snapshot)[0]
        charging = [
            f"{car}_power"
            for car in sorted(parked, key=lambda car: self._last_start(parked[car]))
            if values[f"{car}_power"] > 0 and parked[car].level < cells.highest
        ]
        if kw < POWER_TOLERANCE_KW or not charging:
            return dict(values), 0.0, None
        drawn = np.array([values[key] for key in charging], float)
        lowered = self.charger.shared(drawn, max(drawn.sum() - kw, 0.0))
        # A car that plugs in during the cut must not undo it.
        idle = {key: min(values[key], 0.0) for key in self.keys}
        changed = dict(zip(charging, lowered.round(9).tolist(), strict=True))
        return {**idle, **changed}, float(drawn.sum() - lowered.sum()), None

    def _last_start(self, stay: Parked) -> Instant:
        """When a car must begin to charge at full power, to leave with what is due."""
        cells = self.cells
        return stay.departure - HOUR * (stay.due - stay.level) / cells.charge_kw / cells.charge_efficiency

    def without_swaps(
        self, snapshot: Snapshot, values: Mapping[str, Any], in_force: Mapping[str, Any]
    ) -> dict[str, Any]:
        starts = {
            f"{car}_power": self._last_start(stay)
            for car, stay in self._at(snapshot)[0].items()
            if stay.level < stay.due
        }
        keys, kept = sorted(starts, key=starts.__getitem__), dict(values)
        pausing = [key for key in keys if in_force[key] > 0 and abs(values[key]) < POWER_TOLERANCE_KW]
        for key in (key for key in keys if values[key] > 0 and abs(in_force[key]) < POWER_TOLERANCE_KW):
            if pausing and starts[key] > starts[pausing[0]] - _AS_URGENT:
                other = pausing.pop(0)
                kept[key], kept[other] = values[other], values[key]
        return kept

    def readings(self, result: SimulationResult) -> dict[str, float]:
        parked, values = self._at(result.snapshot)[0], {}
        for car in self.cars:
            values[f"{car}_plugged"] = float(car in parked)
            values[f"{car}_soc"] = 100 * parked[car].level / self.cells.capacity if car in parked else 0.0
        return values

    def headline(self) -> list[str]:
        return ["power"]  # of all cars together

    def power_range(self, snapshot: Snapshot) -> tuple[Array, Array]:
        parked = self.visits(snapshot).present(len(snapshot.grid)).sum(axis=0)
        return -parked * self.cells.discharge_kw, parked * self.cells.charge_kw


def _turns(visits: Visits, kw: Array, tolerance: float) -> tuple[Array, Array]:
    """Each visit's last direction, and how often it has switched by the end of each step."""
    directions = held(np.where(np.abs(kw) > tolerance, np.sign(kw), np.nan), visits.direction)
    before = np.hstack([visits.direction[:, None], directions[:, :-1]])
    return directions[:, -1], visits.switches[:, None] + np.cumsum(directions * before < 0, axis=1)
