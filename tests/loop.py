"""The real controller against the simulated plant, on a scripted clock, with no broker and no child."""

from pathlib import Path

from ehms.control.controller import Controller
from ehms.control.inputs.inbox import Inbox
from ehms.domain.soft_constraint import Rank
from ehms.history.store import History
from ehms.planning.planner import make_plan
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Ack, Notification, Reading, Report, Setpoint
from ehms.series.clock import HOUR, floor_to
from ehms.simulation.imperfections import IDEAL, REALISTIC
from ehms.simulation.outcome import whole_run
from ehms.simulation.plant import Plant
from ehms.simulation.trace import Trace
from tests.sites import MONDAY, tiny_site

MINUTE = 60.0


def loop_site(text, *overrides, prices=None, folder=None):
    """A tiny site in control mode that plans just 6 h ahead, every hour, with no margin and no gap.

    Its search ends at the optimum, never on the wall clock.
    `prices` are per kWh, for the hours from midnight; the last one holds for the rest of the day.
    """
    control = ["mode=control", "every=1 h", "horizon=6 h", "stale_after=2 h", "margin=0 %", "gap=0 %"]
    control += ["look_beyond=0 h", "improve_for=1 d"]
    settings = [f"control.{setting}" for setting in control]
    if prices:
        day = [*prices, *[prices[-1]] * (24 - len(prices))]
        settings.append(f"tariff.energy={{unit: EUR/kWh, daily: {day}}}")
    return tiny_site(text, *settings, *overrides, folder=folder)


class Wire(Driver):
    """Hands each message to a function, at once."""

    connected = True
    peer = "the wire"

    def __init__(self, receive):
        self.receive = receive

    def start(self):
        self.connected = True

    def stop(self):
        self.connected = False

    def send(self, message):
        if self.connected:
            self.receive(message)
        return self.connected


class Loop:
    """Time moves only in `run` and `wait`. Script the plant's faults through these attributes:

    silent    signals, as (asset, signal), that the plant does not report
    offsets   per signal, what is added to its readings
    refusing  per asset, the reason with which it refuses every setpoint
    clock_error  seconds by which the clock that the service and the gateway share is off
    gateway_error  by which that of the gateway alone is
    deaf      assets that neither follow nor answer their setpoints
    planner   what the service plans with

    `plant` has `trip`, `take_local` and `add_load`. It differs from the site file by `imperfections`.
    """

    def __init__(
        self,
        site,
        start=MONDAY,
        noise=0.0,
        database=":memory:",
        scheduler=None,
        imperfections=REALISTIC,
        seed=0,
    ):
        self.scheduler = scheduler
        self.site, self.start, self.database = site, start, str(database)
        self.plant = Plant(site, start, noise, seed, imperfections=imperfections)
        self.wire, self.planner = Wire(self._receive), make_plan
        self.silent, self.offsets, self.refusing = set(), {}, {}
        self.sent, self.slices, self.clock_error, self.gateway_error = [], [], 0.0, 0.0
        self.deaf = set()
        self.spool = (
            None if self.database == ":memory:" or "://" in self.database else Path(f"{database}.spool")
        )
        self.history = History.open(self.database, site.name)
        self._boot()

    @property
    def now(self):
        return self.plant.time

    def deliver(self, *messages):
        """Messages arrive, and the service reacts before any time passes."""
        for message in messages:
            self.inbox.deliver(message)
        self.exchange()

    def notify(self, topic, body):
        """A message that both the plant and the service hear."""
        self.plant.notify(topic, body)
        self.deliver(Notification(topic, body))

    def exchange(self):
        """The plant reports; the service listens, plans if it wants to, and sends."""
        self.report()
        self.controller.tick()
        self.controller.run_cycle(self.planner)
        self.plant.draw_noise()
        self.report()

    def report(self):
        for key, value in self.plant.readings().items():
            if key not in self.silent and self.wire.connected:
                self.inbox.deliver(
                    Reading(
                        *key,
                        value + self.offsets.get(key, 0.0),
                        self.now + self.clock_error + self.gateway_error,
                    )
                )

    def run(self, seconds, tick=None):
        """Exchange now, at every tick and when the plant has news, but not at the end, so that runs chain."""
        control, zone, end = self.site.control, self.site.zone, self.now + seconds
        tick = tick or min(control.step, control.every, control.stale_after / 2)
        while self.now < end:
            self.exchange()
            self.wait(min(floor_to(self.now, tick, zone) + tick, self.plant.next_news(), end) - self.now)
        return self

    def wait(self, seconds):
        """The plant runs on, and the service does nothing."""
        self.slices += self.plant.advance(self.now + seconds)

    def tasks(self):
        """What the plant has finished: unit, name, and start and end in hours since the start."""
        done = sorted(
            (task for task in self.judge().report.tasks if task.end), key=lambda task: (task.start, task.unit)
        )
        return [
            (t.unit, t.name, round((t.start - self.start) / HOUR, 3), round((t.end - self.start) / HOUR, 3))
            for t in done
        ]

    def restart(self, down=0.0, site=None, states=None):
        """Stop the service, and start a new one on the same database `down` seconds later.

        `states` replace the stored states of the assets that they name.
        """
        self.report()
        self.controller.tick()
        self.controller.stop()
        if states:
            time, saved = self.history.load("checkpoint")
            self.history.save("checkpoint", time, {**saved, "states": {**saved["states"], **states}})
        self.wait(down)
        self.site = site or self.site
        if self.database != ":memory:":
            self.history.close()
            self.history = History.open(self.database, self.site.name)
        self._boot()

    def kill(self):
        """The service ends without a word, and a new one starts."""
        self.history.close()
        self.history = History.open(self.database, self.site.name)
        self._boot()

    def judge(self, *limits):
        """All that the plant did, checked and priced in one piece."""
        return whole_run(self.plant.site, Trace.of(self.slices), limits, self.plant.notices)

    def faults(self, *limits):
        """Each rule that the plant broke and each soft limit that it fell short of."""
        run = self.judge(*limits)
        broken = [f"{violation.asset}: {violation.rule}" for violation in run.checks.violations]
        return broken + [
            shortfall.constraint.key
            for shortfall in run.checks.shortfalls
            if shortfall.constraint.rank != Rank.OUTLOOK
        ]

    def did(self, asset, signal="rate", each=HOUR):
        """The mean of what the plant really did, in each period since the start."""
        run = self.judge()
        periods = range(int(self.start), int(self.now), int(each))
        weights = [run.grid.hours_within(start, start + each) for start in periods]
        return [round(float(run.report.outputs[asset][signal] @ hours / hours.sum()), 4) for hours in weights]

    def setpoints(self):
        return [message for message in self.sent if isinstance(message, Setpoint)]

    def reports(self, subject):
        return [m.body for m in self.sent if isinstance(m, Report) and m.subject == subject]

    def cycles(self):
        return [self.history.cycle(number + 1) for number in range(self.history.count_cycles())]

    def alarms(self):
        """The message of each open alarm, as last published."""
        return {alarm["key"]: alarm["message"] for alarm in self.reports("alarms")[-1]["alarms"]}

    def _boot(self):
        self.inbox = Inbox()
        self.controller = Controller(
            self.site,
            self.history,
            self.inbox,
            {"wire": self.wire},
            lambda: self.now + self.clock_error,
            lambda: self.now,
            self.spool,
            self.scheduler,
        )

    def _receive(self, message):
        self.sent.append(message)
        if isinstance(message, Setpoint):
            asset = message.asset
            if asset in self.deaf:
                return
            refusal = self.refusing.get(asset) or self.plant.command(
                asset, message.values, message.valid_until - self.clock_error
            )
            self.inbox.deliver(Ack(asset, message.id, not refusal, refusal or ""))


class IdealLoop(Loop):
    """With a plant that does just what its site file says, for numbers that are solved by hand."""

    def __init__(self, *arguments, imperfections=IDEAL, **options):
        super().__init__(*arguments, imperfections=imperfections, **options)
