import os

import pytest
from hypothesis import settings

from tests.brokers import mosquitto  # noqa: F401
from tests.databases import postgres, postgres_url  # noqa: F401
from tests.service.processes import works  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI allows no skip: there, a test that cannot run has failed."""
    report = yield
    if report.skipped and os.environ.get("EHMS_NO_SKIP"):
        report.outcome = "failed"
    return report
