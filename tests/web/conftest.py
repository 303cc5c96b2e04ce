import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.brokers import TIMEOUT

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def page():
    """In a browser whose own clock is far from any test site's. A script error fails the test."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * TIMEOUT)
    with sync_playwright() as playwright:
        browser, errors = playwright.chromium.launch(executable_path=program, args=QUIET), []
        page = browser.new_page(timezone_id="Pacific/Auckland")
        page.set_default_timeout(1000 * TIMEOUT)
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert errors == []
