"""A kind of asset from another package: the electrolyser of the manual, installed as a user would."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests.sites import ROOT, ehms

EXAMPLE = ROOT / "examples" / "electrolyser"


def with_packages(folder):
    return {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")])),
    }


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", folder, EXAMPLE], check=True
    )
    return with_packages(folder)


def test_the_command_plans_it(installed):
    assert "unknown key" in ehms("check", EXAMPLE).stderr
    done = ehms("plan", EXAMPLE, "--start", "2026-06-01T00:00", "--json", env=installed)
    plan = json.loads(done.stdout)
    # It warms up for 1 EUR, makes 2 kg for 20, stays warm through the dear hour for 9, and makes 2 kg for 30.
    assert [step["power_kw"] for step in plan["steps"]] == pytest.approx([10, 100, 10, 100])
    assert plan["verified"] and plan["cost"] == pytest.approx(60)


def test_its_own_tests_pass(installed, tmp_path):
    for name in ("test_electrolyser.py", "site.yaml"):
        (tmp_path / name).write_bytes((EXAMPLE / name).read_bytes())
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=tmp_path,
        env=installed,
        capture_output=True,
        text=True,
        check=False,
    )
    assert "3 passed" in done.stdout, done.stdout


@pytest.mark.slow
def test_it_runs_in_closed_loop(installed):
    day = ["--set", "control.step=15 min", "--set", "stores.hydrogen.produce=3 kg per day by 04:00"]
    options = ["--start", "2026-06-01T00:00", "--hours", "4", "--speed", "max", "--no-web", "--json"]
    run = json.loads(ehms("demo", EXAMPLE, "--ideal", *day, *options, env=installed).stdout)
    assert run["violations"] == run["shortfalls"] == []
    assert run["produced"]["hydrogen"]["amount"] >= 3


def test_the_manual_shows_each_of_its_files_as_it_is():
    page = (ROOT / "docs" / "asset-kinds.md").read_text(encoding="utf-8")
    shown = dict(re.findall(r"```\w+\n# (\S+\.\w+)\n(.*?)```", page, re.DOTALL))
    files = [path for path in EXAMPLE.rglob("*") if path.suffix in (".py", ".toml", ".yaml")]
    assert shown == {str(path.relative_to(EXAMPLE)): path.read_text(encoding="utf-8") for path in files}


FAULTY = """
from ehms.plugin import Asset, Kind, Signal, Spec, Stage

class Valve(Asset):
    kind, stage = "valve", Stage.MACHINES
    def simulate(self, result): ...

def build(name, spec, context):
    valve = Valve(name)
    valve.setpoints["open"] = Signal("open it")
    return valve

KIND = Kind(Spec, build)
"""


@pytest.mark.parametrize(
    ("section", "target", "cause"),
    [
        ("valves", "absent:KIND", "absent:KIND cannot be loaded: ModuleNotFoundError"),
        ("valves", "faulty:build", "faulty:build is not an ehms.plugin.Kind"),
        ("valves", "faulty:KIND", "the class Valve has setpoints, but is not Controllable"),
        ("batteries", "faulty:KIND", "provide it; uninstall one"),
    ],
)
def test_a_faulty_package_fails_only_the_sites_that_use_it(tmp_path, section, target, cause):
    (tmp_path / "faulty.py").write_text(FAULTY)
    (metadata := tmp_path / "faulty-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[ehms.assets]\n{section} = {target}\n")
    assert ehms("check", "flour-mill", env=with_packages(tmp_path)).returncode == 0
    done = ehms("check", "flour-mill", "--set", f"{section}.main={{}}", env=with_packages(tmp_path))
    assert done.returncode == 2 and f"{section}.main" in done.stderr and cause in done.stderr
