"""A production system sends orders to the real service, through a real broker."""

import time

import pytest
from playwright.sync_api import expect

from ehms.series.clock import HOUR, iso
from tests.brokers import HOST, wait_until
from tests.service.processes import TIMEOUT
from tests.web.conftest import page  # noqa: F401


@pytest.mark.slow
def test_orders_are_answered_shown_and_kept_while_the_service_is_away(works, page):  # noqa: F811
    def send(store, key, amount):
        body = {"id": key, "amount": amount, "due": iso(time.time() + HOUR)}
        works.heard.publish(f"ehms/works/orders/{store}", body)

    def answer(key, **wanted):
        def found():
            return [a for a in works.said("orders/response") if a.items() >= {"id": key, **wanted}.items()]

        return wait_until(found, TIMEOUT)[0]

    service = works.running()
    send("goods", "<b>large</b>", "5 t")
    assert answer("<b>large</b>", status="open")["late_minutes"] == pytest.approx(90, abs=2)
    page.goto(f"http://{HOST}:{works.web}/")
    expect(page.locator("#orders")).to_contain_text("<b>large</b>")
    expect(page.locator("#orders .imposed")).to_contain_text("late")
    service.kill()
    service.wait()
    works.heard.publish("ehms/works/orders/goods", {"id": "<b>large</b>", "cancel": True})
    send("goods", "small", "2 kg")
    send("gods", "astray", "1 t")
    works.heard.publish("ehms/works/orders/goods", b"{")
    works.launch("run")
    assert "did you mean 'goods'" in answer("astray", accepted=False)["reason"]
    assert answer(None, accepted=False)["asset"] == "goods"
    assert answer("<b>large</b>", status="cancelled") and answer("small", status="done")["late_minutes"] == 0
    assert "orders/response" not in works.log() and "Traceback" not in works.log()
