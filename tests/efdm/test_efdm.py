import json
from itertools import pairwise

import pytest
from jsonschema import Draft201909Validator

from ehms.efdm.space import read_space
from ehms.errors import InputError
from ehms.series.clock import parse_time
from tests.sites import UNTIL_GAP, ehms, ehms_json, expected, plan_of, set_flags, shared, tiny_site, told

FORMATS = Draft201909Validator.FORMAT_CHECKER
EFDM = ("efdm", *set_flags(*UNTIL_GAP))


def identity(number, comment=None):
    return {"uuid": f"00000000-0000-4000-8000-{number:012}", **({"comment": comment} if comment else {})}


def between(unit, low, high):
    return {"unit": unit, "minValue": low, "maxValue": high}


def load(number, kw, hours, uses, **more):
    state = {"power": between("kW", *kw), "duration": between("s", *(3600 * h for h in hours))}
    keys = {"powerStates": {"values": [state]}, "usageNumber": between("None", 0, uses)}
    return {"flexibleLoadId": identity(number, f"L{number}"), **keys, **more}


def follows(trigger, event, target, hours):
    return {
        "dependencyId": identity(90 + trigger),
        "triggeringFlexibleLoad": {"temporalType": event, "triggeringFlexibleLoadId": identity(trigger)},
        "targetFlexibleLoad": {"temporalType": "start", "targetFlexibleLoadId": identity(target)},
        "logicalType": "implies",
        "applicabilityDuration": between("s", *(3600 * h for h in hours)),
    }


def space(*loads, **more):
    return {"metadata": {"efdmVersion": {"versionNumber": "1.0.0"}}, "flexibleLoads": list(loads), **more}


def written(folder, document):
    (folder / "space.json").write_text(json.dumps(document))
    return folder / "space.json"


def prices(path, values, minutes=60):
    rows = (f"2026-06-01T{n * minutes // 60:02}:{n * minutes % 60:02}Z,{v}" for n, v in enumerate(values))
    path.write_text("\n".join(["time,price", *rows]))
    return path


def validate(package):
    schema = json.loads(shared("efdm/schema_flexible_load_measure_package_v1.0.json").read_text())
    schema["properties"]["metadata"] = json.loads(shared("efdm/schema_metadata_v1.0.json").read_text())
    Draft201909Validator(schema, format_checker=FORMATS).validate(package)


def test_the_second_case_as_a_document(tmp_path):
    loads = [
        load(1, (500, 1000), (1, 3), 3),
        load(2, (-2000, -2000), (1, 2), 2),
        load(3, (-4000, -3000), (1, 1), 1),
        load(4, (-1500, -500), (2, 2), 2),
    ]
    document = space(*loads, dependencies=[follows(2, "start", 1, (1, 3)), follows(3, "end", 4, (2, 2))])
    day = ["--prices", shared("days/germany_2020-08-08.csv"), "--horizon=24h"]
    report = ehms_json(*EFDM, written(tmp_path, document), *day, cwd=tmp_path)
    package = json.loads((tmp_path / report["output"]).read_text())
    validate(package)
    assert report["profit"] == pytest.approx(671.635, abs=1e-3)
    assert sum(m["reward"]["value"] for m in package["flexibleLoadMeasures"]) == pytest.approx(
        671.635, abs=0.02
    )


@pytest.mark.slow
def test_a_profile_ramps_at_its_gradient_and_keeps_its_energy(tmp_path):
    gradients = {"activationGradient": {"unit": "kW/s", "maxValue": 10}}
    costs = {"costPerUsage": {"unit": "EUR/usage", "value": 7}}
    document = space(load(1, (-1000, -1000), (1, 1), 1, powerGradients=gradients, flexibleLoadCosts=costs))
    market = prices(tmp_path / "hours.csv", [10, 50, 20])
    report = ehms_json(*EFDM, written(tmp_path, document), "--prices", market, cwd=tmp_path)
    validate(report["package"])
    (measure,) = report["package"]["flexibleLoadMeasures"]
    points = [(parse_time(p["timestamp"]), p["power"]["value"]) for p in measure["loadChangeProfile"]]
    assert points[1][0] - points[0][0] == 100
    assert sum((t - s) * (a + b) / 2 for (s, a), (t, b) in pairwise(points)) == -1000 * 3600
    assert (measure["reward"]["value"], report["profit"]) == (50, 43)


@pytest.mark.slow
def test_the_choice_of_market_and_the_grid_limit(tmp_path):
    document = written(tmp_path, space(load(1, (-1000, 0), (0.5, 1), 1)))
    markets = [prices(tmp_path / "day.csv", [30, 40]), prices(tmp_path / "intra.csv", [0, 90, 0, 0], 30)]
    done = ehms(
        *EFDM, document, *(f"--prices={path}" for path in markets), "--grid-limit=400kW", cwd=tmp_path
    )
    assert " intra " in done.stdout
    assert "Profit   18.00 EUR" in done.stdout


@pytest.mark.slow
def test_nothing_is_written_if_nothing_pays_or_the_document_cannot_be_honoured(tmp_path):
    market, costly = prices(tmp_path / "p.csv", [10, 10]), load(1, (100, 100), (1, 1), 5)
    assert (
        ehms_json(*EFDM, written(tmp_path, space(costly)), "--prices", market, cwd=tmp_path)["output"] is None
    )
    costly["usageNumber"]["minValue"] = 2
    done = ehms(*EFDM, written(tmp_path, space(costly)), "--prices", market, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.glob("*measures*"))) == (1, [])
    assert "L1: is used less often than it must be" in done.stderr


def test_a_site_includes_a_document_with_a_storage(tmp_path):
    storage = {
        "storageId": identity(7, "silo"),
        "usableCapacity": between("kWh", 0, 10),
        "initialEnergyContent": between("kWh", 1, 3),
        "suppliers": [{"flexibleLoadId": identity(1), "conversionEfficiency": {"unit": "%", "value": 50}}],
        "drain": [
            {"power": {"unit": "kW", "value": 2}, "timestamp": f"2026-06-01T0{h}:00:00Z"} for h in (1, 2)
        ],
    }
    written(tmp_path, space(load(1, (0, 100), (1, 1), 1), storages=[storage]))
    site = tiny_site("efdm: space.json", folder=tmp_path)
    assert told(plan_of(site, [1, 2]), "L1", "power") == [2, 0]
    # The silo may start with 2 kWh more than is assumed, so the plan leaves that much of it free.
    assert expected(plan_of(site, [-1, 2]), "silo") == [8, 6]


def test_the_official_sample_is_refused_by_name():
    with pytest.raises(InputError) as refusal:
        read_space(shared("efdm/example_flexibility_space_efms.json").read_text(), "sample")
    assert "dependencies[0].applicabilityConditions: cannot be honoured" in str(refusal.value)
    assert "there is no flexible load 123e4567-e89b-12d3-a456-426614174001" in str(refusal.value)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"modulationNumber": 1.5}, r"flexibleLoads\[0\].modulationNumber: expected a whole number"),
        (
            {"regenerationDuration": {"unit": "h", "value": 1}},
            "regenerationDuration.unit: 'h' is not possible",
        ),
        ({"modulationNumbr": 1}, "modulationNumbr: is not part of EFDM 1.0"),
        ({"powerStates": {"values": []}}, "powerStates.values: expected a list"),
        (
            {"powerStates": {"values": [{"power": between("kW", 1, 2), "duration": between("s", 1, 9)}]}},
            r"space.json: flexibleLoads\[0\]: .* less than the shortest run",
        ),
    ],
)
def test_mistakes_name_their_place(tmp_path, more, message):
    written(tmp_path, space(load(1, (1, 2), (1, 1), 1, **more)))
    with pytest.raises(InputError, match=message):
        tiny_site("efdm: space.json", folder=tmp_path)
