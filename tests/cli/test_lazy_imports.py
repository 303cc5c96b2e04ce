import subprocess
import sys

import pytest


@pytest.mark.parametrize("arguments", [["--help"], ["check", "pump-station"]])
def test_help_and_check_load_no_solver(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ehms", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"cvxpy", "highspy", "pyscipopt"}
