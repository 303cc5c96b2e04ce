import pytest

from ehms.history.store import History


@pytest.fixture
def location(tmp_path):
    return str(tmp_path / "history.db")


@pytest.fixture(params=["sqlite", "postgresql"])
def either_location(request, tmp_path):
    return (
        str(tmp_path / "history.db") if request.param == "sqlite" else request.getfixturevalue("postgres_url")
    )


@pytest.fixture
def history(location):
    with History.open(location, "mill") as opened:
        yield opened
