import json
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest

from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR
from ehms.service.status_view import StatusView
from ehms.simulation.savings import Savings
from ehms.site.loading import examples, load_site
from ehms.sitefile.operation import WebSpec
from ehms.web.server import serving
from tests.brokers import TIMEOUT, wait_until
from tests.loop import IdealLoop, loop_site
from tests.sites import FIRST_PLAN

MILL = """
stores: {flour: {produce: 2 t per day by 03:00}}
processes: {mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t}}
"""
OFF = {"action": "off", "asset": "mill", "for": "2 h", "by": "Ann"}


@contextmanager
def api(loop, token="sesame"):
    status_view, stop = StatusView(), threading.Event()
    status_view.serve(loop.controller)

    def serve():
        while not stop.is_set():
            status_view.serve_until(loop.controller, time.monotonic() + 0.05)

    def call(path, body=None, token=token, method=None):
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
        request = urllib.request.Request(
            address + path, body and json.dumps(body).encode(), headers, method=method
        )
        try:
            with urllib.request.urlopen(request, timeout=TIMEOUT) as answer:
                return answer.status, json.load(answer)
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)["detail"]

    (thread := threading.Thread(target=serve)).start()
    try:
        with serving(status_view, WebSpec(port=0), token) as address:
            yield call
    finally:
        stop.set()
        thread.join()


def test_orders_are_placed_listed_and_cancelled_and_are_on_disk_when_accepted(tmp_path):
    loop = IdealLoop(loop_site(MILL, prices=[5, 1, 3, 4]), database=tmp_path / "history.db")
    loop.exchange()
    order = {"store": "flour", "id": "2026/17", "amount": "4 t", "due": "2026-06-01T04:00"}
    with api(loop) as call:
        assert call("api/orders", order, "guess")[0] == 401
        assert call("api/orders", {**order, "store": "flor"}) == (
            422,
            "there is no store or route 'flor'; did you mean 'flour'?",
        )
        assert call("api/orders", {"id": 1}) == (
            422,
            "name the 'store' or the 'route' that the orders are for",
        )
        assert [(o["id"], o["finish"]) for o in call("api/orders", order)[1]["orders"]] == [("2026/17", None)]
    loop.kill()
    loop.exchange()
    with api(loop) as call:
        assert call("api/orders")[1][0]["finish"] == "2026-06-01T03:00:00+00:00"
        assert call("api/board")[1]["orders"][0]["verdict"] == "on time"
        assert call("api/orders/flour/2026/17", token="guess", method="DELETE")[0] == 401
        assert call("api/orders/flour/18", method="DELETE")[0] == 404
        assert call("api/orders/flour/2026/17", method="DELETE")[1]["orders"][0]["status"] == "cancelled"


def test_a_preview_costs_an_override_and_changes_nothing():
    loop = IdealLoop(loop_site(MILL, prices=[5, 1, 3]))
    loop.exchange()
    with api(loop) as call:
        preview = call("api/overrides/preview", OFF)[1]
        assert (preview["cost_before"], preview["extra_cost"], preview["new_shortfalls"]) == (20, 40, [])
        longer = call("api/overrides/preview", {**OFF, "for": "3 h"})[1]
        assert longer["extra_cost"] == -20 and longer["new_shortfalls"][0]["amount"] == 2
        assert loop.controller.overrides.active == {}
        assert call("api/overrides", OFF, "guess")[0] == call("api/overrides/preview", OFF, "")[0] == 401
        assert call("api/overrides", {**OFF, "asset": "mil"}) == (
            422,
            "there is no asset 'mil'; did you mean 'mill'?",
        )
        identity = call("api/overrides", OFF)[1]["id"]
    assert [(row["source"], row["body"]["id"]) for row in loop.history.overrides(0)] == [("web", identity)]
    assert loop.run(3 * HOUR).did("mill") == [0, 0, 2]


def test_reads_and_their_errors():
    loop = IdealLoop(loop_site(MILL, prices=[5, 1, 3])).run(3 * HOUR)
    loop.exchange()
    with api(loop, token=None) as call:
        assert call("api/overrides", OFF)[0] == 403
        assert [plan["id"] for plan in call("api/plans?until=2026-06-01T01:30")[1]] == [2, 1]
        assert call("api/plans/1")[1]["cost"] == 20 and call("api/plans/99")[0] == 404
        hour = call("api/measurements/grid/power?start=2026-06-01T01:00&end=2026-06-01T02:00")[1]
        assert [interval["value"] for interval in hour["intervals"]] == pytest.approx([20] * 4) and hour[
            "unit"
        ] == "kW"
        assert "did you mean 'grid/power'" in call("api/measurements/grid/powr")[1]
        assert call("api/plans?until=soon")[0] == call("api/plans?limit=0")[0] == 422
        assert {"/api/status", "/api/overrides"} <= call("openapi.json")[1]["paths"].keys()
        # 20 kWh at 1 EUR, where a price-blind mill takes them at 5.
        assert wait_until(lambda: call("api/savings")[1]["saving"]) == pytest.approx(80)


def test_a_day_without_readings_is_left_out_of_the_savings():
    loop = IdealLoop(loop_site(MILL, "control.every=6 h", prices=[5, 1, 3])).run(4 * HOUR)
    loop.restart(down=20 * HOUR)
    loop.run(7 * HOUR)
    saving = Savings(loop.site, lambda query: query(loop.history), make_plan).to_date(loop.now)
    assert (saving.hours, saving.baseline_cost - saving.cost) == (6, pytest.approx(80))


def test_the_board_shows_every_kind_of_asset():
    loop = IdealLoop(load_site(examples()["energy-hub"], ["control.mode=control", *FIRST_PLAN]))
    loop.exchange()
    with api(loop) as call:
        board = call("api/board")[1]
    titles = {panel["title"] for panel in board["chart"]["panels"]}
    assert {"mill", "kiln", "roaster", "meal", "battery", "pv", "packing_hall", "staff"} <= titles
    assert {entry["asset"] for entry in board["agenda"]} == {asset.name for asset in loop.site.commanded}


def test_a_preview_tells_of_a_rule_that_falls_short_at_another_time_too():
    text = """
    stores: {tank: {capacity: 1 t, demand: {daily: {"00:00": 1, "04:00": 9, "05:00": 1}, unit: t/h}}}
    processes: {mill: {rate: 0 .. 2 t/h, makes: {tank: 1}, power: 1 kWh/t}}
    """
    loop = IdealLoop(loop_site(text))
    loop.exchange()
    with api(loop) as call:
        assert [
            shortfall["start"][11:16] for shortfall in call("api/overrides/preview", OFF)[1]["new_shortfalls"]
        ] == ["00:00"]


def test_a_fault_outranks_an_override_in_the_preview_and_on_the_board():
    loop = IdealLoop(loop_site(MILL, prices=[1, 5]))
    loop.refusing["mill"] = "guard open"
    loop.run(600, tick=60)
    with api(loop) as call:
        preview = call("api/overrides/preview", {**OFF, "action": "on"})[1]
        assert "guard open" in preview["held"] and preview["extra_cost"] == 0
        assert "guard open" in call("api/board")[1]["agenda"][0]["why"]


def test_a_batch_in_progress_is_no_loss():
    text = """
    stores: {malt: {produce: 1 t per day by 06:00}}
    batches: {kiln: {size: 1 t, duration: 4 h, power: 10 kW, makes: {malt: 1}}}
    """
    loop = IdealLoop(loop_site(text, prices=[4, 1, 1, 1, 1, 9])).run(3 * HOUR + 60)
    saving = Savings(loop.site, lambda query: query(loop.history), make_plan).to_date(loop.now)
    # 20 kWh so far at 1 EUR, against the three hours' mean of 2.
    assert (saving.cost, saving.baseline_cost) == pytest.approx((20, 40))
