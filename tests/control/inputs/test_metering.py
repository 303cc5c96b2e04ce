"""A meter that is only a counter, or that reports once a minute, in closed loop."""

import pytest

from ehms.plugin.messages import Reading
from tests.loop import MINUTE, IdealLoop, loop_site

POWER = ("grid", "power")
SITE = """
tariff:
  demand: {price: 9 EUR/kW, per: month, peak_so_far: 10 kW}
  connection_limit: 250 kW
stores:
  sump: {unit: m3, unlimited: true}
processes:
  pump: {rate: 30 m3/h, makes: {sump: 1}, power: 120 kW}
background:
  lights: 10 kW
"""


class Metered(IdealLoop):
    """A pump runs by hand in the given minutes, and the meter reports at 30 s past each minute."""

    def __init__(self, meter, pumping=(), extra_kw=lambda minute: 0, settings=()):
        super().__init__(loop_site(SITE, "control.stale_after=10 min", *settings))
        self.meter, self.pumping, self.extra_kw = meter, pumping, extra_kw

    def kw(self, second):
        return 10 + 120 * (second // 60 in self.pumping) + self.extra_kw(second // 60)

    def kwh(self, second, sign=1):
        return sum(max(sign * self.kw(past), 0) for past in range(0, second, 30)) / 120

    def report(self):
        second = round(self.now - self.start)
        on = second // 60 in self.pumping
        values = {("pump", "on"): on, ("pump", "rate"): 30 * on, ("sump", "level"): 0}
        if second % 60 == 30:
            readings = {
                "counter": ("energy", round(123456.07 + self.kwh(second), 2)),
                "export": ("export_energy", round(88.01 + self.kwh(second, -1), 2)),
                "momentary": ("power", self.kw(second)),
                "mean": ("power", (self.kw(second - 60) + self.kw(second - 30)) / 2),
            }
            values |= {
                ("grid", name): value for sort, (name, value) in readings.items() if sort in self.meter
            }
        for key, value in values.items():
            if key in self.controller.estimator.signals:
                self.inbox.deliver(Reading(*key, float(value), self.now + self.clock_error))

    def minutes(self, minutes):
        for _ in range(round(2 * minutes)):
            self.report()
            self.controller.tick()
            self.wait(30)
        return self

    def usage(self):
        return [(round(body["power_kw"]), body["seen_seconds"]) for body in self.reports("ldc/usage")]

    def state(self, name):
        return self.controller.estimator.states[name]

    def peak(self):
        return self.state(self.site.demand_charges[0].name)["peak_kw"]


def test_a_counter_alone_gets_the_site_commanded():
    loop = Metered(["counter"]).run(2 * MINUTE, tick=30)
    assert loop.setpoints()
    assert loop.controller.estimator.known()[POWER] == pytest.approx(10, abs=0.5)
    assert loop.alarms() == {}


@pytest.mark.parametrize("meter", [["counter"], ["momentary"], ["mean"], ["counter", "momentary"]])
def test_a_slow_meter_is_booked_to_the_time_in_which_the_energy_was_drawn(meter):
    loop = Metered(meter, pumping=range(15, 30)).minutes(46)
    assert loop.usage() == [(10, 870), (130, 900), (10, 900)]
    assert loop.peak() == pytest.approx(130, abs=0.1)


@pytest.mark.parametrize("meter", ["counter", "momentary", "mean"])
def test_a_machine_that_switches_between_samples_is_no_unexplained_load(meter):
    loop = Metered([meter], pumping=(3, 4, 8, 9, 10), extra_kw=lambda _: 7)
    for minutes in (3.5, 1, 1, 3, 3):
        assert loop.minutes(minutes).state("grid")["recent_kw"] == pytest.approx(7, abs=0.3)
    assert loop.site.meter.gain(loop.controller.estimator.snapshot()) == pytest.approx(0, abs=0.005)


def test_a_held_power_sets_no_peak_that_the_counter_does_not_bear_out():
    loop = Metered(["counter"], extra_kw=lambda minute: 150 * (minute == 28)).minutes(32)
    assert loop.peak() == pytest.approx(10 + 150 / 15, abs=0.1)


def test_the_counter_tells_the_energy_of_an_outage_and_fakes_no_peak():
    loop = Metered(["counter"], extra_kw=lambda minute: 90 * (15 <= minute < 25 or 30 <= minute < 40))
    loop.minutes(25.5).restart(down=15 * MINUTE)
    loop.minutes(6)
    assert sum(kw for kw, _ in loop.usage()) == pytest.approx(10 + 70 + 70, abs=1)
    assert [seen for _, seen in loop.usage()] == [870, 630, 270]
    assert 65 < loop.peak() <= 70


def test_a_short_restart_loses_nothing():
    loop = Metered(["counter"], pumping=range(15, 30))
    loop.minutes(20).restart(down=MINUTE)
    assert loop.minutes(10).usage()[1] == (130, 900)
    assert loop.peak() == pytest.approx(130, abs=0.1)


@pytest.mark.parametrize("jump", [-3600, 3600])
def test_a_clock_jump_changes_no_power(jump):
    loop = Metered(["counter"], extra_kw=lambda _: 50).minutes(5)
    loop.clock_error = jump
    assert loop.minutes(1).controller.estimator.known()[POWER] == pytest.approx(60)
    assert loop.minutes(25).peak() == pytest.approx(60)


def test_export_is_taken_off_the_usage_and_not_off_the_peak():
    loop = Metered(["counter", "export"], extra_kw=lambda minute: 80 if minute < 25 else -70).minutes(31)
    assert loop.controller.estimator.known()[POWER] == pytest.approx(-60)
    assert loop.usage()[1] == (round((10 * 90 - 5 * 60) / 15), 900)
    assert loop.peak() == pytest.approx(90 * 14.5 / 15, abs=0.1)


def test_the_counter_takes_over_from_a_power_and_back():
    loop = Metered(["counter", "momentary"], extra_kw=lambda minute: 50 * (minute >= 5)).minutes(4)
    loop.meter = ["counter"]
    assert loop.minutes(12).controller.estimator.known()[POWER] == pytest.approx(60)
    loop.meter = ["momentary"]
    assert loop.minutes(30).usage()[1:] == [(60, 900), (60, 900)]


@pytest.mark.parametrize("settings", [[], ['signals={"*": {fresh_with: grid/power}}']])
def test_a_silent_counter_leaves_no_power(settings):
    loop = Metered(["counter"], settings=settings).minutes(3)
    loop.meter = []
    assert POWER not in loop.minutes(10.5).controller.estimator.known()


def test_usage_says_how_much_of_the_quarter_hour_was_seen():
    loop = Metered(["momentary"])
    loop.minutes(16).restart(down=13 * MINUTE)
    assert loop.minutes(2).usage()[1] == (10, 90)


@pytest.mark.parametrize("with_power", [False, True])
def test_a_fast_counter_in_whole_kwh_is_booked_and_yields_to_a_fast_power(with_power):
    loop = Metered([])
    loop.wait(14 * MINUTE)
    for second in range(0, 1080, 5):
        loop.inbox.deliver(Reading("grid", "energy", 500 + 70 * second // 3600, loop.now))
        if with_power:
            loop.inbox.deliver(Reading(*POWER, 60, loop.now))
        loop.controller.tick()
        loop.wait(5)
    kw = 60 if with_power else 70
    assert loop.usage()[-1] == (kw, 900)
    assert loop.peak() == pytest.approx(kw, abs=0.5)
    assert loop.controller.estimator.known()[POWER] == pytest.approx(kw, rel=0.1)


def test_the_wait_for_a_second_reading_is_no_alarm_until_it_is_overdue():
    loop = Metered(["counter"]).minutes(1)
    loop.meter = []
    assert loop.minutes(1).alarms() == {}
    assert "signal:grid/power" in loop.minutes(1).alarms()


def test_the_history_and_the_stored_status_have_the_power_of_a_counter():
    loop = Metered(["counter"], extra_kw=lambda _: 50).minutes(16)
    assert loop.history.load("status")[1]["power_kw"] == pytest.approx(60)
    assert loop.history.means(*POWER, loop.start, loop.now).values == pytest.approx([60])
