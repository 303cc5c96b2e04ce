import pytest

from ehms.history.store import History


@pytest.fixture
def location(tmp_path):
    return str(tmp_path / "history.db")


@pytest.fixture
def history(location):
    with History.open(location, "mill") as opened:
        yield opened
