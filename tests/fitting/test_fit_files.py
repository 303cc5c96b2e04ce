import json
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from ehms.cli import app
from ehms.errors import InputError
from ehms.fitting import drawing, report
from ehms.fitting.fit import fit_samples
from ehms.fitting.measurements import Choices, read_measurements
from tests.sites import ehms, snapshot_of, tiny_site

RATE, POWER, VOLTS = "rate [m3/h]", "power [kW]", "voltage [pu]"
N = 400
RANDOM = np.random.default_rng(1)
rate, volts, speed = RANDOM.uniform(900, 1800, N), RANDOM.uniform(0.95, 1.05, N), RANDOM.uniform(30, 50, N)
noise = RANDOM.normal(0, 1, N)
pump = 223.1 - 0.537 * rate + 0.000413 * rate**2


@pytest.fixture
def write(tmp_path):
    def written(columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "measured.csv"
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
        return path

    return written


@pytest.fixture
def fit(write):
    return lambda columns, **choices: fit_samples(read_measurements(write(columns), Choices(**choices)))


def test_known_coefficients_are_recovered_from_noisy_samples(write, tmp_path):
    power, reactive = pump + 0.3 * rate * (volts - 1) + noise, 20 + 0.1 * rate + noise[::-1]
    path = write({RATE: rate, VOLTS: volts, POWER: power, "reactive_power [kvar]": reactive})
    result = json.loads(
        CliRunner().invoke(app, ["fit", str(path), "--json", "--plot", str(tmp_path / "fit.svg")]).stdout
    )
    found = result["power"]["coefficients"]
    assert [found["1"], found["rate"], found["rate^2"]] == pytest.approx([223.1, -0.537, 0.000413], rel=0.02)
    assert found["rate (V - 1)"] == pytest.approx(0.3, rel=0.06)
    assert result["power"]["held_out_error"] == pytest.approx(1, rel=0.15)
    assert result["reactive_power"]["coefficients"] == pytest.approx({"1": 20, "rate": 0.1}, rel=0.03)
    assert result["ranges"]["rate"] == {"low": rate.min(), "high": rate.max(), "unit": "m3/h"}
    assert result["warnings"] == []
    assert len(ElementTree.parse(tmp_path / "fit.svg").findall(".//{*}circle")) == 3 * N


@pytest.mark.parametrize("degree", range(5))
@pytest.mark.parametrize("scatter", [0, 1])
def test_the_true_degree_is_picked(fit, degree, scatter):
    power = 200 + 50 * ((rate - 1350) / 450) ** degree + scatter * noise
    assert fit({RATE: rate, POWER: power}).curves["power"].degree == degree


def test_samples_while_off_give_the_standby_power_and_do_not_bend_the_line(fit):
    columns = {"rate [t/h]": [0, 0, *range(1, 9)], POWER: [1, 3, *(5 + 48 * r for r in range(1, 9))]}
    lines = ["rate: 1 .. 8 t/h", "power: 5 kW + 48 kWh/t", "standby_power: 2 kW"]
    assert report.site_lines(fit(columns)) == lines
    columns["rate [t/h]"][:2] = [4, 4]  # a rate that keeps its last value while off
    assert report.site_lines(fit({**columns, "on": ["off", "0", *["TRUE"] * 8]})) == lines


def test_units_are_converted(fit):
    columns = {"RATE [M3/H]": rate, "U [KV]": volts * 0.4, "P [MW]": (100 + 200 * (volts - 1)) / 1000}
    result = fit(columns, power="P", voltage="U", nominal_volts=400)
    assert report.site_lines(result)[1] == 'power: {polynomial: "100 + 200 (V - 1)", unit: kW}'


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({VOLTS: 1 + noise / 5000}, "V barely varies"),
        ({VOLTS: 1.05 - rate / 20000}, "V moves with rate"),
        ({RATE: 1000 + noise}, "rate barely varies"),
        ({POWER: np.maximum(rate - 1200, 0) ** 2 / 1000}, "goes negative"),
        ({POWER: [9999, *pump[1:]]}, "far from the curve"),
    ],
)
def test_doubtful_samples_are_warned_of(fit, columns, warning):
    result = fit({RATE: rate, POWER: pump + noise, **columns})
    assert warning in " ".join(result.warnings)
    assert "V" not in result.curves["power"].polynomial.variables


def test_two_operating_points_give_a_line_only(fit):
    two = np.where(rate > 1350, 1800, 900) + 3 * noise
    result = fit({RATE: two, POWER: two**2 / 1e4})
    assert result.curves["power"].degree == 1
    assert "two points only" in result.warnings[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({RATE: rate[:5], POWER: pump[:5]}, "too few samples: 5 of 5"),
        ({RATE: 0 * rate, POWER: pump}, "too few samples: 0 of 400"),
        ({RATE: rate, POWER: -pump}, "zero or negative"),
        ({RATE: rate, "power": pump}, "state its unit"),
        ({RATE: rate, "power [kWh]": pump}, "cannot be converted"),
        ({"rate [t]": rate, POWER: pump}, "not a rate"),
        ({"x [t/h]": rate, POWER: pump}, "Give --rate"),
        ({RATE: rate, "x [kW]": pump}, "Give --power"),
        ({RATE: rate, "flow [t/h]": rate, POWER: pump}, "choose with --rate"),
        ({RATE: rate, POWER: pump, "voltage [V]": 400 * volts}, "--nominal-voltage"),
        ({RATE: rate, POWER: pump, VOLTS: 400 * volts}, "line 2: .* pu; check"),
        ({RATE: rate, POWER: pump, "on": [2] * N}, "line 2: .* neither on nor off"),
        ({RATE: [-9999, *rate[1:]], POWER: pump}, "line 2: .* is negative"),
    ],
)
def test_bad_samples_are_refused(fit, columns, message):
    with pytest.raises(InputError, match=message):
        fit(columns)


def test_the_command_names_a_fault_without_a_traceback(write):
    done = ehms("fit", write({RATE: rate[:3], POWER: pump[:3]}))
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: ") and "too few samples" in done.stderr


def test_the_text_drawing_rises_with_the_curve(fit):
    (panel,) = drawing.panels(fit({RATE: rate, POWER: rate / 10}), "power")
    marks = [line.index("*") for line in drawing.as_text(panel).splitlines()[1:] if "*" in line]
    assert len(marks) > 10 and marks == sorted(marks, reverse=True)


@pytest.mark.parametrize("unit", ["m3/h", "l/s"])
@pytest.mark.parametrize("curved", [False, True])
def test_the_printed_lines_load_in_a_site_and_give_the_fitted_power(fit, unit, curved):
    power = (pump + (speed - 40) ** 2 + 0.3 * rate * (volts - 1) if curved else 5 + rate / 7) + noise
    columns = {f"rate [{unit}]": rate, VOLTS: volts, "speed [Hz]": speed, POWER: power}
    columns |= {"reactive_power [kvar]": power / 2, "Salt [kg/h]": 1.25 * rate + noise}
    result = fit(columns, controls=["speed"], takes=["salt"])
    lines = "".join(f"    {line}\n" for line in report.site_lines(result))
    site = tiny_site(f"stores:\n  salt: {{unit: kg, unlimited: true}}\nprocesses:\n  pump:\n{lines}")
    at = {"on": np.ones(2), "rate": np.array([950.0, 1700]), "speed": np.array([33.0, 45])}
    simulated = site.simulate(snapshot_of(site, [1, 1]), {"pump": at})
    assert simulated.report.outputs["pump"]["power"] == pytest.approx(
        result.curves["power"]({**at, "V": 1}), rel=1e-4
    )
    assert simulated.flows.taken["salt"] == pytest.approx(1.25 * at["rate"], rel=1e-3)
