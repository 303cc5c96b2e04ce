"""Runs the real controller and database against a simulated plant, with faults at random.

    python benchmarks/fault_run.py [DAYS [SEED]]

Exits with 1 if an unverified or expired setpoint was sent, a limit or a count was lost, or memory grew.
"""

import gc
import logging
import math
import random
import resource
import sqlite3
import sys
import tempfile
from collections import Counter, deque
from pathlib import Path

from ehms.control.controller import Controller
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
from ehms.simulation.plant import Plant
from ehms.site.loading import build_site
from ehms.site.site import Site
from ehms.sitefile.document import Document

SITE = """
name: works
timezone: Europe/Berlin
control: {mode: control, every: 30 min, step: 30 min, horizon: 8 h, stale_after: 12 min, improve_for: 0 s}
tariff:
  currency: EUR
  energy: {unit: EUR/MWh, daily: [90, 80, 170, 120, 70, 150, 230, 120]}
  demand: {price: 1 EUR/kW, peak_so_far: 150 kW}
background: {base: 30 kW}
stores:
  meal: {capacity: 20 t, initial: 10 t}
  flour: {produce: 15 t per day}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {meal: 1}, power: 20 kWh/t, min_run: 1 h}
  grinder: {rate: 1 .. 2 t/h, takes: {meal: 1}, makes: {flour: 1}, power: 30 kWh/t}
batteries:
  battery: {capacity: 60 kWh, power: 20 kW, initial: 50 %, charge_efficiency: 90 %}
guard: {shed: [battery, grinder]}
history: {keep: {samples: 2 d, plans: 2 d}}
"""
TICK = 300.0
LASTING = ("solver", "silent", "link", "refusal", "deaf", "locked", "clock", "gateway clock")
SUDDEN = ("spike", "nan", "counter", "garbage", "kill", "kill in a cycle", "limit", "limits", "override")


class FaultRun(Driver):
    peer = "the plant"

    def __init__(self, folder: Path, seed: int, faults_per_day: float = 12) -> None:
        self.site, self.path = build_site(Document.parse(SITE, "site"), folder), folder / "ehms.db"
        self.dice, self.chance = random.Random(seed), faults_per_day * TICK / DAY
        # The clocks go back on its tenth day, and the month ends on its sixteenth.
        self.plant = Plant(self.site, parse_time("2026-10-16T00:00", self.site.zone), seed=seed)
        self.faults: dict[str, tuple[float, str]] = {}
        self.injected, self.offences, self.setpoints = Counter[str](), list[str](), 0
        self.limits: dict[str, Limit] = {}
        self.verified: deque[Plan] = deque(maxlen=40)
        self.lock: sqlite3.Connection | None = None
        self._boot()

    @property
    def connected(self) -> bool:
        return "link" not in self.faults

    def start(self) -> None:
        """The plant is always there."""

    def stop(self) -> None:
        """The plant is always there."""

    def _error(self, clock: str) -> float:
        return 0.0 if clock not in self.faults else HOUR if self.faults[clock][1] == "mill" else -HOUR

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
            self.offences.append(f"{message.id} was sent outside its time")
        if not self._is_verified(message):
            self.offences.append(f"{message.id} is of no verified plan")
        refusal = "local" if self.faults.get("refusal", (0, ""))[1] == message.asset else None
        if not refusal and self.faults.get("deaf", (0, ""))[1] != message.asset:
            refusal = self.plant.command(
                message.asset, message.values, message.valid_until - self._error("clock")
            )
        self.inbox.deliver(Ack(message.asset, message.id, not refusal, refusal or ""))
        return True

    def _is_verified(self, setpoint: Setpoint) -> bool:
        """A step of a plan that passed; or else a safe state or a cut, within the asset's ratings."""
        guard = self.controller.executor.guard
        is_amended = setpoint.asset in (*guard.cuts, *guard.balancer.changes)
        if "-safe" in setpoint.id or "-end-" in setpoint.id or is_amended:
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

    def _plan(self, site: Site, snapshot: Snapshot, options: Options) -> Plan:
        if "solver" in self.faults:
            raise NoResultError("the solver crashed")
        self.verified.append(make_plan(site, snapshot, options))
        return self.verified[-1]

    def _report(self) -> None:
        silent, stamp = self.faults.get("silent", (0, ""))[1], self.now() + self._error("gateway clock")
        for key, value in self.plant.readings().items() if self.connected else ():
            if key[0] != silent:
                self.inbox.deliver(Reading(*key, float(value), stamp))

    def _inject(self, fault: str) -> None:
        now, dice, deliver = self.now(), self.dice, self.inbox.deliver
        self.injected[fault] += 1
        if fault in LASTING:
            hours = dice.choice([0.1, 0.5, 1, 10 if fault == "solver" else 2])
            self.faults.setdefault(fault, (self.plant.time + hours * HOUR, dice.choice(["mill", "grinder"])))
        elif fault in ("spike", "nan"):
            deliver(Reading("grid", "power", 90_000 if fault == "spike" else math.nan, now))
        elif fault == "counter":
            deliver(Reading("flour", "made", 0, now))
        elif fault == "garbage":
            deliver(Unreadable("telemetry", "not JSON"))
        elif fault == "override":
            deliver(
                Notification(
                    "override", {"action": "off", "asset": "mill", "for": "1 h", "by": "the fault run"}
                )
            )
        for _ in range({"limit": 1, "limits": 20}.get(fault, 0)):
            start = now + dice.uniform(-1, 3) * HOUR
            limit = Limit(
                f"{now // DAY:.0f}-{dice.randrange(5)}", start, start + 2 * HOUR, dice.uniform(10, 120)
            )
            self.limits[limit.id] = limit
            deliver(limit)

    def _kill(self) -> None:
        before = self.controller.estimator.states.get("flour")
        self.faults.pop("locked", None)  # a service waits for its database before it starts
        self._mind_the_lock()
        self.history.close()
        self._boot()
        if self.controller.estimator.states.get("flour") != before:
            self.offences.append("a restart lost the count of flour")

    def _mind_the_lock(self) -> None:
        if "locked" in self.faults and not self.lock:
            self.lock = sqlite3.connect(self.path)
            self.lock.execute("begin immediate")
        elif "locked" not in self.faults and self.lock:
            self.lock.close()
            self.lock = None

    def _tick(self) -> None:
        self.faults = {name: fault for name, fault in self.faults.items() if fault[0] > self.plant.time}
        self._report()
        fault = self.dice.choice(LASTING + SUDDEN) if self.dice.random() < self.chance else None
        if fault:
            self._inject(fault)
        self._mind_the_lock()
        self.controller.tick()
        if fault == "kill in a cycle":
            self.controller.begin()
        else:
            self.controller.run_cycle(self._plan)
        if fault and fault.startswith("kill"):
            self._kill()
        self.limits = {key: limit for key, limit in self.limits.items() if limit.end > self.now()}
        if any(self.controller.intake.utility.limits.get(key) != limit for key, limit in self.limits.items()):
            self.offences.append("a limit was lost")
        if self.controller.estimator.states.get("tariff.demand", {}).get("peak_kw", 0) > 160:
            self.offences.append("a wild sample reached the month's peak")
        self.plant.draw_noise()
        self._report()
        self.plant.advance(self.plant.time + TICK)

    def days(self, count: int) -> None:
        for _ in range(round(count * DAY / TICK)):
            self._tick()


def resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def main(days: int = 30, seed: int = 0) -> int:
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        run, memory = FaultRun(Path(folder), seed), []
        for day in range(1, days + 1):
            run.days(1)
            memory.append(resident_megabytes())
            print(
                f"day {day}: {memory[-1]:.0f} MB, history {run.path.stat().st_size / 1e6:.1f} MB", flush=True
            )
    growth = max(memory[min(2, days - 1) :]) / memory[min(2, days - 1)] - 1
    print(f"{run.injected.total()} faults: {dict(run.injected)}")
    print(f"{run.setpoints} setpoints, {len(run.offences)} offences, memory {growth:+.1%} after day 3")
    print(*dict.fromkeys(run.offences), sep="\n")
    return int(bool(run.offences) or growth >= 0.1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
