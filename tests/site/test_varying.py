"""Values that vary in time arrive in the right steps and units."""

import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from ehms.site.warnings import warnings
from tests.sites import MONDAY, tiny_site


def load_of(power, folder=None, live=None):
    """Sunday and Monday in steps of six hours."""
    site = tiny_site(f"background: {{hall: {{power: {power}}}}}", folder=folder)
    grid = TimeGrid.covering(MONDAY - 24 * HOUR, 6 * HOUR, 48 * HOUR, site.zone)
    return site.snapshot(grid, live=live).series["hall"]["power"].tolist()


@pytest.mark.parametrize(
    ("power", "kw"),
    [
        ("0.002 MW", [2] * 8),
        ("{daily: [1, 2000 W], unit: kW}", [1, 1, 2, 2] * 2),
        ("{daily: {18:00: 1, 9:00: 3}, unit: kW}", [1, 2, 3, 1] * 2),
        ("{weekly: {mon-fri: [4, 5]}, otherwise: 1, unit: kW}", [1, 1, 1, 1, 4, 4, 5, 5]),
        (
            "{periods: [{when: 18:00-06:00, value: 2}, {when: mon, value: 3}], otherwise: 1, unit: kW}",
            [2, 1, 1, 2, 2, 3, 3, 2],
        ),
    ],
)
def test_profiles(power, kw):
    assert load_of(power) == pytest.approx(kw)


def test_a_live_value_is_in_the_unit_that_the_site_writes():
    power = "{live: true, otherwise: 0.1 MW}"
    assert load_of(power) == pytest.approx([100] * 8)
    assert load_of(power, live={("hall", "power"): 0.3}) == pytest.approx([300] * 8)


def write_file(folder, unit):
    (folder / "f.csv").write_text(f"time,value [{unit}]\n2026-05-31T00:00Z,12\n2026-05-31T06:00Z,24\n")


def test_energy_per_interval_becomes_power(tmp_path):
    write_file(tmp_path, "kWh")
    assert load_of("{file: f.csv}", tmp_path)[:2] == pytest.approx([2, 4])


def test_a_file_and_the_site_must_agree_on_the_unit(tmp_path):
    write_file(tmp_path, "MW")
    with pytest.raises(InputError, match="says that it is in MW"):
        load_of("{file: f.csv, unit: kW}", tmp_path)


def test_a_price_per_power_is_no_energy_price(tmp_path):
    write_file(tmp_path, "EUR/MW")
    with pytest.raises(InputError, match="EUR/MW cannot be converted"):
        tiny_site("tariff: {energy: {file: f.csv}}", folder=tmp_path)


def test_a_deadline_that_has_passed_is_pointed_out():
    site = tiny_site("""
        stores: {bread: {produce: 1 t by 2026-06-01T12:00}}
        processes: {oven: {rate: 1 t/h, makes: {bread: 1}, power: 1 kW}}
    """)
    assert warnings(site, MONDAY) == []
    [warning] = warnings(site, MONDAY + 13 * HOUR)
    assert "stores.bread.produce: its deadline has passed" in warning
