"""The alarm before the known prices run out."""

import pytest

from ehms.plugin.messages import Forecast, Prices
from ehms.series.clock import HOUR, iso
from ehms.series.intervals import Series
from tests.loop import Loop, loop_site
from tests.sites import MONDAY

SITE = "background: {lights: 10 kW}"
KEY = "prices:tariff.energy"


def hourly(first, last):
    return Series.of([(MONDAY + hour * HOUR, MONDAY + (hour + 1) * HOUR, 0.1) for hour in range(first, last)])


def write_prices(folder, hours):
    rows = (f"{iso(MONDAY + hour * HOUR)},{100 + hour}\n" for hour in range(hours))
    (folder / "prices.csv").write_text("time,price [EUR/MWh]\n" + "".join(rows))


def warnings_at(loop, hour):
    loop.wait(MONDAY + hour * HOUR - loop.now)
    loop.exchange()
    return {key: text for key, text in loop.alarms().items() if key.startswith("prices:")}


def test_a_day_ahead_feed_warns_only_when_tomorrows_prices_are_late():
    loop = Loop(loop_site(SITE))
    loop.deliver(Prices("EUR/kWh", hourly(0, 24)))
    assert warnings_at(loop, 13) == warnings_at(loop, 18) == {}
    text = warnings_at(loop, 19)[KEY]
    assert "end at 2026-06-02 00:00" in text
    assert "the site file's price" in text
    loop.deliver(Prices("EUR/kWh", hourly(24, 48)))
    assert warnings_at(loop, 20) == {}
    assert "ended at 2026-06-03 00:00; from then on, plans use a forecast" in warnings_at(loop, 50)[KEY]


@pytest.mark.parametrize(("lead", "keys"), [("2 h", []), ("4 h", [KEY]), ("0 h", [])])
def test_the_lead_time_is_a_key(tmp_path, lead, keys):
    write_prices(tmp_path, 4)
    site = loop_site(
        SITE, "tariff.energy={file: prices.csv}", f"control.price_warning={lead}", folder=tmp_path
    )
    assert list(warnings_at(Loop(site), 1)) == keys


def test_messages_carry_on_from_a_file_only_without_a_gap(tmp_path):
    write_prices(tmp_path, 4)
    loop = Loop(loop_site(SITE, "tariff.energy={file: prices.csv}", folder=tmp_path))
    loop.deliver(Prices("EUR/kWh", hourly(5, 24)))
    assert "04:00; from then on, plans use a forecast" in warnings_at(loop, 1)[KEY]
    loop.deliver(Prices("EUR/kWh", hourly(4, 5)))
    assert warnings_at(loop, 2) == {}


def test_a_calendar_never_runs_out_even_after_a_few_special_hours():
    loop = Loop(loop_site(SITE, prices=[1, 2, 3]))
    assert warnings_at(loop, 1) == {}
    loop.deliver(Prices("EUR/kWh", hourly(1, 4)))
    assert warnings_at(loop, 2) == warnings_at(loop, 5) == {}


def test_an_export_price_warns_too():
    loop = Loop(loop_site(SITE, "tariff.export={price: 50 EUR/MWh}"))
    loop.deliver(Forecast("tariff.export", "price", "EUR/kWh", hourly(0, 4)))
    assert list(warnings_at(loop, 1)) == ["prices:tariff.export"]
