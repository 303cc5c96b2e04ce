"""Runs the real controller and database against an imperfect simulated plant, with faults at random.

    python -m benchmarks.fault_run [DAYS [SEED]] [--ideal] [--meter live|minute|counter]

Exits with 1 if an unverified or expired setpoint was sent, a limit or a count was lost, memory grew, or the
true plant did something that `benchmarks/outcomes.py` forbids.
"""

import argparse
import gc
import logging
import math
import random
import resource
import sqlite3
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.outcomes import REACTION, Referee
from ehms.control.controller import Controller
from ehms.control.dispatch.fallback import FallbackLevel
from ehms.control.inputs.inbox import Inbox
from ehms.domain.limit import Limit
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.history import database
from ehms.history.store import History
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.planner import make_plan
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Ack, Notification, Outbound, Reading, Setpoint, Unreadable
from ehms.series.clock import DAY, HOUR, parse_time
from ehms.simulation.imperfections import IDEAL, REALISTIC, Imperfections
from ehms.simulation.plant import Plant
from ehms.simulation.true_physics import OUTAGE
from ehms.site.loading import build_site
from ehms.site.site import Site
from ehms.sitefile.document import Document

SITE = """
name: works
timezone: Europe/Berlin
control:
  mode: control
  every: 1 h
  step: 1 h
  horizon: 6 h
  stale_after: 20 min
  improve_for: 0 s
tariff:
  currency: EUR
  energy: {unit: EUR/MWh, daily: [90, 80, 170, 120, 70, 150, 230, 120]}
  demand: {price: 10 EUR/kW, peak_so_far: 110 kW}
background: {base: 15 kW}
stores:
  meal: {capacity: 20 t, initial: 10 t}
  flour: {produce: 15 t per day}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {meal: 1}, power: 20 kWh/t, min_run: 1 h, min_rest: 30 min}
  grinder: {rate: 1 .. 2 t/h, takes: {meal: 1}, makes: {flour: 1}, power: 30 kWh/t}
batteries:
  battery: {capacity: 60 kWh, power: 20 kW, initial: 50 %, charge_efficiency: 90 %, wear_cost: 200 EUR/MWh}
guard: {shed: [battery, grinder, mill]}
history: {keep: {samples: 2 d, plans: 2 d}}
"""
# Ticks are this far apart while nothing happens, which is what makes a year feasible.
# A slow meter needs one at each of its readings.
TICK, SLOW_METER_TICK = 900.0, 60.0
# While the meter moves by so many kW, the service is ticked after so many seconds, as its guard needs.
MOVE_KW = 3.0
SHORT_TICK = 12.0
# The unlisted load moves by less than this between two ticks.
DRIFT_KW = 1.0
# Seconds after a fault for which the service may still distrust an asset.
RECOVERY = 120.0
# A count may differ by this much across a kill: the 10 s between two checkpoints, at the full rate.
LOST_TONNES = 2 * 10 / HOUR
LASTING = ("solver", "silent", "link", "refusal", "deaf", "locked", "clock", "gateway clock")
SUDDEN = ("spike", "nan", "counter", "garbage", "kill", "kill in a cycle", "limit", "limits", "override")
IN_THE_PLANT = ("trip", "local", "load", "short load")


class FaultRun(Driver):
    peer = "the plant"

    def __init__(
        self,
        folder: Path,
        seed: int,
        faults_per_day: float = 12,
        imperfections: Imperfections = REALISTIC,
        settings: Sequence[str] = (),
    ) -> None:
        document = Document.parse(SITE, "site")
        for setting in settings:
            document.override(setting)
        self.site, self.path = build_site(document, folder), folder / "ehms.db"
        self.dice, self.faults_per_day = random.Random(seed), faults_per_day
        # The clocks go back on its tenth day, and the month ends on its sixteenth.
        start = parse_time("2026-10-16T00:00", self.site.zone)
        self.plant = Plant(self.site, start, seed=seed, imperfections=imperfections)
        # A slow meter shows all of a change only at the end of the next whole minute.
        self.referee = Referee(self.site, start, REACTION + 120 * (imperfections.meter != "live"))
        self.beyond_reach = {asset.name: 0.0 for asset in self.site.commanded}
        """Until when a fault keeps the service from each asset."""
        self._loads: deque[tuple[float, float]] = deque(maxlen=10)
        self._values: dict[str, object] = {}
        self._calm = start
        """When the meter was last within its bounds, or last moved. Ticks are densest just after that."""
        self._kw = self._ticked_kw = 0.0
        self.lasting: dict[str, tuple[float, str]] = {}
        self.injected, self.offences, self.setpoints = Counter[str](), self.referee.offences, 0
        self.limits: dict[str, Limit] = {}
        self.verified: deque[Plan] = deque(maxlen=40)
        self.lock: sqlite3.Connection | None = None
        self._draw_fault()
        self._boot()

    @property
    def connected(self) -> bool:
        return "link" not in self.lasting

    def start(self) -> None:
        """The plant is always there."""

    def stop(self) -> None:
        """The plant is always there."""

    def _draw_fault(self) -> None:
        wait = (
            math.ceil(self.dice.expovariate(self.faults_per_day) * DAY) if self.faults_per_day else math.inf
        )
        self._next_fault = self.plant.time + wait

    def _error(self, clock: str) -> float:
        return 0.0 if clock not in self.lasting else HOUR if self.lasting[clock][1] == "mill" else -HOUR

    def now(self) -> float:
        return self.plant.time + self._error("clock")

    def _boot(self) -> None:
        usual_timeout, database.BUSY_TIMEOUT_SECONDS = database.BUSY_TIMEOUT_SECONDS, 0.001
        self.history, self.inbox = History.open(str(self.path), self.site.name), Inbox()
        database.BUSY_TIMEOUT_SECONDS = usual_timeout
        self.controller = Controller(
            self.site,
            self.history,
            self.inbox,
            {"plant": self},
            self.now,
            lambda: self.plant.time,
            self.site.spool,
        )

    def send(self, message: Outbound) -> bool:
        if not (self.connected and isinstance(message, Setpoint)):
            return self.connected
        self.setpoints += 1
        if not message.valid_from <= self.now() < message.valid_until:
            self.referee.offend(self.plant.time, f"{message.id} was sent outside its time")
        if not self._is_verified(message):
            self.referee.offend(self.plant.time, f"{message.id} is of no verified plan")
        refusal = "local" if self.lasting.get("refusal", (0, ""))[1] == message.asset else None
        if not refusal and self.lasting.get("deaf", (0, ""))[1] != message.asset:
            if message.values.get("on") is False and self._is_stopped_by_guard(message.asset):
                self.referee.stopped_by_guard(message.asset, self.plant.present())
            self._obeyed |= self._values.get(message.asset) != message.values
            self._values[message.asset] = message.values
            refusal = self.plant.command(
                message.asset, message.values, message.valid_until - self._error("clock")
            )
        self.inbox.deliver(Ack(message.asset, message.id, not refusal, refusal or ""))
        return True

    def _is_stopped_by_guard(self, asset: str) -> bool:
        plan = self.controller.plan
        if asset not in self.controller.executor.guard.cuts or self.beyond_reach[asset] > self.plant.time:
            return False
        return bool(plan.steps[plan.grid.index(self.now()) or 0].setpoints[asset]["on"])

    def _is_verified(self, setpoint: Setpoint) -> bool:
        """A step of a plan that passed; or else a safe state or a cut, within the asset's ratings."""
        guard = self.controller.executor.guard
        is_amended = setpoint.asset in (*guard.cuts, *guard.balancer.changes)
        if "-safe" in setpoint.id or "-end-" in setpoint.id or is_amended or self._overrules_plan(setpoint):
            highest = {"on": 1, "rate": 2, "power": 20}
            return all(abs(value) <= highest[name] for name, value in setpoint.values.items())
        steps = (
            plan.steps[index] for plan in self.verified if (index := plan.grid.index(self.now())) is not None
        )
        return any(
            all(
                abs(step.setpoints[setpoint.asset][name] - sent) <= 1e-3
                for name, sent in setpoint.values.items()
            )
            for step in steps
        )

    def _overrules_plan(self, setpoint: Setpoint) -> bool:
        """Whether events since the plan was made call for this stop, or for this setpoint to stay."""
        asset, is_stop = setpoint.asset, setpoint.values.get("on") is False
        executor, now = self.controller.executor, self.now()
        adopted, availability = executor.fallback.adopted, executor.availability
        is_outdated = adopted is not None and asset in availability.withheld(now, adopted.holds)
        if is_stop and is_outdated and asset in availability.held_off(now + 1):
            return True
        if not (is_stop or setpoint.values == self._values.get(asset)):
            return False
        # A run or a rest that began out of the service's sight counts from when it could see again.
        unseen_until = min(self.beyond_reach[asset], self.plant.time)
        if self.referee.may_owe(asset, not is_stop, self.plant.time, unseen_until):
            return True
        # The other machine may be out of step with the plan, and the meal between them at an end.
        other = {"mill": "grinder", "grinder": "mill"}.get(asset)
        if not (is_stop and other and adopted):
            return False
        planned = adopted.plan.steps[adopted.plan.grid.index(now) or 0].setpoints[other]["on"]
        snapshot, meal = self.controller.estimator.snapshot(), self.site.assets["meal"]
        is_at_an_end = meal.nearness(meal.level(snapshot), 0.01) is not None
        is_on = self.site.assets[other].is_on(snapshot) and other not in availability.held_off(now + 1)
        return is_at_an_end and planned != is_on

    def _plan(self, site: Site, snapshot: Snapshot, options: Options) -> Plan:
        if "solver" in self.lasting:
            raise NoResultError("the solver crashed")
        self.verified.append(plan := make_plan(site, snapshot, options))
        # What a plan has allowed for a passing load is no part of the peak that it chose.
        passing_kw = sum(kw for kw, until in self._loads if until > self.plant.time)
        allowed_kw = site.meter.unexplained_kw(snapshot).clip(0, passing_kw)
        self.referee.choose_peak(
            max(step.power_kw - kw for step, kw in zip(plan.steps, allowed_kw, strict=True))
        )
        return plan

    def _report(self) -> None:
        silent, stamp = self.lasting.get("silent", (0, ""))[1], self.now() + self._error("gateway clock")
        readings = self.plant.readings()
        is_live = self.plant.imperfections.meter == "live"
        self._kw = readings["grid", "power"] if is_live else self.plant.present().meter.grid_kw[0]
        for key, value in readings.items() if self.connected else ():
            if key[0] != silent:
                self.inbox.deliver(Reading(*key, float(value), stamp))

    def inject(self, fault: str) -> None:
        now, dice, deliver = self.now(), self.dice, self.inbox.deliver
        machine = dice.choice(["mill", "grinder"])
        self.injected[fault] += 1
        if fault in LASTING:
            hours = dice.choice([0.1, 0.5, 1, 10 if fault == "solver" else 2])
            self.lasting.setdefault(fault, (self.plant.time + hours * HOUR, machine))
        elif fault in ("spike", "nan"):
            deliver(Reading("grid", "power", 90_000 if fault == "spike" else math.nan, now))
        elif fault == "counter":
            deliver(Reading("flour", "made", 0, now))
        elif fault == "garbage":
            deliver(Unreadable("telemetry", "not JSON"))
        elif fault == "trip":
            self.plant.trip(machine, dice.choice([60, 600, HOUR]))
        elif fault == "local":
            self.plant.take_local(machine, dice.choice([60, 600, HOUR]), dice.choice([None, True, False]))
        elif fault in ("load", "short load"):
            self.add_load(dice.uniform(10, 60), dice.uniform(300, HOUR) if fault == "load" else 30)
        elif fault == "override":
            self.beyond_reach["mill"] = max(self.beyond_reach["mill"], self.plant.time + RECOVERY)
            deliver(
                Notification(
                    "override", {"action": "off", "asset": "mill", "for": "1 h", "by": "the fault run"}
                )
            )
        for _ in range({"limit": 1, "limits": 20}.get(fault, 0)):
            start = now + dice.uniform(-1, 3) * HOUR
            name = f"{now // DAY:.0f}-{dice.randrange(5)}"
            self.announce(Limit(name, start, start + 2 * HOUR, dice.uniform(10, 120)))

    def add_load(self, kw: float, seconds: float) -> None:
        self.plant.add_load(kw, seconds)
        self._loads.append((kw, self.plant.time + seconds))

    def announce(self, limit: Limit) -> None:
        self.limits[limit.id] = limit
        self.referee.announce(limit, self.plant.time)
        self.inbox.deliver(limit)

    def _kill(self) -> None:
        before = self.controller.estimator.states.get("flour")
        self.lasting.pop("locked", None)  # a service waits for its database before it starts
        self._mind_the_lock()
        self.history.close()
        self._boot()
        self.controller.take_in(self.now())  # the checkpoint may be some seconds old
        after = self.controller.estimator.states.get("flour", {})
        counts = [
            {"total": state.get("total", 0), **state.get("made", {})} for state in (before or {}, after)
        ]
        if any(abs(counts[1].get(key, 0) - tonnes) > LOST_TONNES for key, tonnes in counts[0].items()):
            self.referee.offend(self.plant.time, "a restart lost the count of flour")

    def _mind_the_lock(self) -> None:
        if "locked" in self.lasting and not self.lock:
            self.lock = sqlite3.connect(self.path)
            self.lock.execute("begin immediate")
        elif "locked" not in self.lasting and self.lock:
            self.lock.close()
            self.lock = None

    def _tick(self) -> None:
        self.lasting = {name: fault for name, fault in self.lasting.items() if fault[0] > self.plant.time}
        fault, self._obeyed = None, False
        if self.plant.time >= self._next_fault:
            self.inject(fault := self.dice.choice(LASTING + SUDDEN + IN_THE_PLANT))
            self._draw_fault()
        self._report()
        self._mind_the_lock()
        self._mind_the_reach()
        self.controller.tick()
        if fault == "kill in a cycle":
            self.controller.begin()
        else:
            self.controller.run_cycle(self._plan)
        self._mind_the_handover()
        if fault and fault.startswith("kill"):
            self._kill()
        earliest = min(self.now(), self.plant.time)
        self.limits = {key: limit for key, limit in self.limits.items() if limit.end > earliest}
        standing = {limit for limit in self.limits.values() if limit.end > self.now()}
        if standing - set(self.controller.intake.utility.limits.values()):
            self.referee.offend(self.plant.time, "a limit was lost")
        if self.controller.estimator.states.get("tariff.demand", {}).get("peak_kw", 0) > 400:
            self.referee.offend(self.plant.time, "a wild sample reached the month's peak")
        if self._obeyed:
            self._report()
        self._run_plant()

    def _mind_the_handover(self) -> None:
        """With a dead solver and no plan left, the service rightly tells the operator that it has let go."""
        if (
            "solver" in self.lasting
            and self.controller.publisher.status["ladder"] == FallbackLevel.HANDED_BACK
        ):
            for asset, until in self.beyond_reach.items():
                self.beyond_reach[asset] = max(until, self.lasting["solver"][0] + RECOVERY)

    def _mind_the_reach(self) -> None:
        for fault, (until, machine) in self.lasting.items():
            everything = fault in ("link", "silent", "clock", "gateway clock")
            for asset in self.beyond_reach if everything else [machine] * (fault in ("refusal", "deaf")):
                self.beyond_reach[asset] = max(self.beyond_reach[asset], until + RECOVERY)

    def _run_plant(self) -> None:
        """Up to the next tick. It comes sooner if something happens, or the meter moves or is past a cap."""
        plant, now, kw = self.plant, self.plant.time, self._kw
        limits = [limit for limit, _ in self.referee.limits.values()]
        tick = TICK if plant.imperfections.meter == "live" else SLOW_METER_TICK
        moments = [
            (now // tick + 1) * tick,
            plant.next_news(),
            self._next_fault,
            *(until for until, _ in self.lasting.values()),
            *(limit.start for limit in limits),
        ]
        caps = [limit.limit_kw - DRIFT_KW for limit in limits if limit.start <= now < limit.end]
        has_moved, is_high = abs(kw - self._ticked_kw) > MOVE_KW, kw > min([self.referee.peak_kw, *caps])
        if has_moved or not is_high:
            self._calm = now
        if has_moved or kw < 0:
            moments.append(now + SHORT_TICK)
        if is_high:
            moments.append(now + max(SHORT_TICK, min(now - self._calm, 60)))
        self._ticked_kw = kw
        for result in plant.advance(min(moment for moment in moments if moment > now)):
            for asset in self.beyond_reach:
                if OUTAGE in result.setpoints[asset]:
                    self.beyond_reach[asset] = max(self.beyond_reach[asset], result.grid.end + 1)
            beyond = {asset for asset, until in self.beyond_reach.items() if until > result.grid.start}
            self.referee.watch(result, beyond)
        plant.draw_noise()

    def days(self, count: float) -> None:
        end = self.plant.time + count * DAY
        while self.plant.time < end:
            self._tick()


def resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", type=int, nargs="?", default=30)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("--ideal", action="store_true")
    parser.add_argument("--meter", choices=["live", "minute", "counter"], default="live")
    given = parser.parse_args()
    days, imperfections = given.days, replace(IDEAL if given.ideal else REALISTIC, meter=given.meter)
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        run, memory = FaultRun(Path(folder), given.seed, imperfections=imperfections), []
        for day in range(1, days + 1):
            known = len(run.offences)
            run.days(1)
            memory.append(resident_megabytes())
            line = f"day {day}: {memory[-1]:.0f} MB, history {run.path.stat().st_size / 1e6:.1f} MB"
            print(line, *run.offences[known:], sep="\n  ", flush=True)
    # The forecasts fill their memory of six weeks in the first eighth of a year.
    settled = min(max(days // 8, 3), days)
    growth = max(memory[settled - 1 :]) / memory[settled - 1] - 1
    print(f"{run.injected.total()} faults: {dict(run.injected)}")
    print(
        f"{run.setpoints} setpoints, {len(run.offences)} offences, memory {growth:+.1%} after day {settled}"
    )
    print(f"{time.process_time() / days:.1f} s of processor time for each day")
    return int(bool(run.offences) or growth >= 0.1)


if __name__ == "__main__":
    sys.exit(main())
