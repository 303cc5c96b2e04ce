import json

import pytest
from pytest import approx

from ehms.errors import InputError
from ehms.series.files import Hints
from ehms.series.files.load import read_load
from ehms.site.bill import bill
from ehms.tariff.urdb import import_urdb
from tests.sites import ehms, ehms_json, plan_of, shared, tiny_site

MILL = """
stores:
  flour: {produce: 6 t by 2026-06-01T03:00}
processes:
  mill: {rate: 0 .. 6 t/h, makes: {flour: 1}, power: 10 kWh/t}
"""
PRICES = [1, 2, 3]
FLAT = {
    "energyratestructure": [[{"rate": 0.1, "adj": 0.02}]],
    "energyweekdayschedule": [[0] * 24] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
}


@pytest.mark.parametrize("index", range(3))
def test_urdb_bills_match_reopt(index):
    reference = json.loads(shared("tariffs/expected_bills.json").read_text())[index]
    site = tiny_site("", f"tariff={{currency: USD, urdb: {shared('tariffs/' + reference['tariff'])}}}")
    load = read_load(
        shared("tariffs/reopt_load_2017_hourly_kW.csv"), site.zone, Hints(), None, "2017-01-01", None
    )
    lines = [line for month in bill(site, load) for line in month.lines]
    for part in ("energy", "demand_tou", "demand_flat", "fixed"):
        assert sum(line.amount for line in lines if line.name.startswith(part)) == approx(
            reference[part], abs=1
        )
    assert sum(line.amount for line in lines) == approx(reference["bill"], abs=1)


def test_a_urdb_rate_in_the_current_form_is_planned_on():
    site = tiny_site(MILL, f"tariff={{currency: USD, urdb: {shared('tariffs/urdb_smud_CI-TOD4_2025.json')}}}")
    assert site.notes == []
    assert set(plan_of(site, PRICES).breakdown) == {
        "energy",
        "export",
        "demand_tou_1",
        "demand_flat_0",
        "fixed",
    }


def test_urdb_fields_that_are_not_honoured_are_named():
    tiers = [[{"rate": 0.1, "max": 200, "unit": "kWh/kW"}, {"rate": 0.05, "unit": "kWh/kW"}]]
    rate = {
        **FLAT,
        "energyratestructure": tiers,
        "mincharge": 40,
        "coincidentratestructure": [[{"rate": 2}]],
        "name": "x",
    }
    assert import_urdb(json.dumps(rate)).ignored == [
        "energyratestructure[0]: tiers in kWh/kW; only the first is used",
        "mincharge",
        "coincidentratestructure",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "line 1: not valid JSON"),
        ('{"items": [{}, {}]}', "holds 2 rates"),
        (json.dumps({**FLAT, "energyweekendschedule": [[1] * 24] * 12}), "names period 1, which has no rate"),
        (json.dumps({**FLAT, "energyratestructure": 3}), "not in URDB's form"),
    ],
)
def test_a_broken_urdb_file_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        import_urdb(text)


def test_the_command_bills_energy_readings_and_reports_a_gap(tmp_path):
    (tmp_path / "rate.json").write_text(
        json.dumps({**FLAT, "fixedchargefirstmeter": 24, "fixedchargeunits": "$/day"})
    )
    rows = ["00:00Z,10", "00:30Z,20", "01:00Z,", "01:30Z,20"]
    (tmp_path / "load.csv").write_text("time,use [kWh]\n" + "".join(f"2026-06-01T{row}\n" for row in rows))
    refused = ehms("bill", "rate.json", "load.csv", cwd=tmp_path)
    assert (refused.returncode, "give --timezone" in refused.stderr) == (2, True)
    result = ehms_json("bill", "rate.json", "load.csv", "--timezone", "America/Chicago", cwd=tmp_path)
    assert (result["bill"], result["peak_kw"], result["months"][0]["missing_hours"]) == (8, 40, 0.5)
