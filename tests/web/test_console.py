import os
import re
import signal

import pytest
from playwright.sync_api import expect

from ehms.web.reports import plan_report
from tests.brokers import HOST
from tests.sites import plan_of, tiny_site

MARKUP = "<img src=x onerror=alert(1)></script>"


@pytest.mark.slow
def test_an_operator_watches_overrides_and_loses_the_service(works, page):
    service = works.running("--set=web.token={env: TOKEN}", env={**os.environ, "TOKEN": "sesame"})
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(address := f"http://{HOST}:{works.web}/")
    expect(page.locator("#health")).to_contain_text("Healthy")
    expect(page.locator("#agenda")).to_contain_text("2 t/h")
    expect(page.locator("[data-panel=Power] [data-value=planned]")).to_have_text("20")  # at 10 kWh/t

    page.get_by_role("button", name="Override").press("Enter")
    page.get_by_label("Your name").fill(MARKUP)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#preview")).to_contain_text("token is missing or wrong")
    expect(page.locator("#apply")).to_be_disabled()
    page.get_by_label("Token").fill("sesame")
    page.keyboard.press("Enter")
    # Up to 10 min of 2 t/h, each tonne earning 100 less 10 EUR.
    expect(page.locator("#preview")).to_contain_text(re.compile(r"costs (2[789]|30)\.\d\d EUR more"))
    assert works.said("setpoint/mill")[-1]["values"]["on"]
    page.locator("#apply").press("Enter")
    works.await_rate(0)
    expect(page.locator("#overrides")).to_contain_text(MARKUP)
    expect(page.locator("#power strong")).to_have_text("0 kW")
    assert page.locator("img").count() == 0

    page.get_by_role("button", name="Past plans").click()
    page.locator("#plans li button").last.click()
    expect(page.locator("#cost h2")).to_contain_text("Plan 1,")
    page.get_by_role("button", name="Back to live").click()
    page.get_by_role("button", name="End it").click()
    page.locator("#apply").click()
    works.await_rate(2)

    service.send_signal(signal.SIGSTOP)  # it neither answers nor refuses
    expect(page.locator("#lost")).to_contain_text("No connection")
    expect(page.locator("#health")).to_contain_text("Unknown")
    service.send_signal(signal.SIGCONT)
    expect(page.locator("#lost")).to_be_hidden()
    assert all(url.startswith(address) for url in asked)


def test_the_charts_hold_the_plan_on_the_sites_clock(page, tmp_path):
    site = tiny_site("""
    timezone: Asia/Tokyo
    stores: {bin: {capacity: 9 t, produce: 3 t by 2026-06-01T13:00}}
    processes: {mill: {rate: 1 .. 2 t/h, makes: {bin: 1}, power: 10 kWh/t}}
    """)
    plan = plan_of(site, [3, 1, 4, 2])
    (tmp_path / "plan.html").write_text(
        plan_report(site, plan.model_copy(update={"price_unit": "EUR/kWh", "breakdown": {MARKUP: 1}})),
        encoding="utf-8",
    )
    page.set_viewport_size({"width": 768, "height": 1024})
    page.goto((tmp_path / "plan.html").as_uri())
    expect(page.locator(".tiles")).to_contain_text(MARKUP)
    page.locator(".chart svg").press("Home")
    for hour, (price, kw, level) in enumerate([(3, 0, 0), (1, 20, 2), (4, 0, 2), (2, 10, 3)]):
        expect(page.locator("output")).to_contain_text(f"Mon 1 Jun {9 + hour:02}:00")
        assert page.locator("[data-value]").all_text_contents() == [str(price), str(kw), f"{level} t"]
        for _ in range(4):
            page.keyboard.press("ArrowRight")
    path = page.locator("[data-panel=Power] [data-line=planned]").get_attribute("d")
    off, full, _, half = map(float, re.findall(r" ([\d.]+)H", path))
    assert (off - half) / (off - full) == pytest.approx(0.5, abs=0.01)
    assert page.locator("[data-panel=mill] rect").all_text_contents() == ["2 t/h", "1 t/h"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 768
