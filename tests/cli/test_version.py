import tomllib

from tests.sites import ROOT, ehms


def test_it_prints_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    done = ehms("--version")
    assert (done.returncode, done.stdout) == (0, f"ehms {version}\n")
