import asyncio
import json
import threading
import warnings
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.plugin.messages import LimitsInForce, Notification, Prices, Report
from ehms.series.clock import HOUR, iso, parse_time
from ehms.site.loading import load_site
from ehms_drivers.openadr.events3 import intervals_of, read_event
from tests.brokers import HOST, TIMEOUT, free_port, wait_until
from tests.drivers.links import busy, driver_of
from tests.loop import IdealLoop
from tests.sites import MONDAY, shared


def event(name, sort, values, start=MONDAY, **more):
    intervals = [{"id": n, "payloads": [{"type": sort, "values": [value]}]} for n, value in enumerate(values)]
    period = {"start": iso(start), "duration": "PT1H"}
    return {"id": name, "programID": "p", "intervalPeriod": period, "intervals": intervals, **more}


class Vtn(BaseHTTPRequestHandler):
    def answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        if url.path == "/auth/server":
            return self.answer(200, {"tokenURL": f"{server.url}/auth/token"})
        if self.headers["Authorization"] != f"Bearer {server.token}":
            return self.answer(401, {})
        query = {key: int(value) for key, value in parse_qsl(url.query)}
        return self.answer(
            200 if query["limit"] <= 50 else 400, server.events[query["skip"] :][: query["limit"]]
        )

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if self.path == "/reports":
            self.server.reports.append(json.loads(body))
            return self.answer(201, {})
        known = dict(parse_qsl(body)) == {
            "grant_type": "client_credentials",
            "client_id": "c",
            "client_secret": "s",
        }
        return self.answer(200 if known else 400, {"access_token": self.server.token, "expires_in": 3600})


@pytest.fixture
def vtn(monkeypatch):
    monkeypatch.setenv("SECRET", "s")
    with ThreadingHTTPServer((HOST, 0), Vtn) as server:
        server.url, server.token, server.events, server.reports = (
            f"http://{HOST}:{server.server_port}",
            "t1",
            [],
            [],
        )
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def ven(url, inbox, version="3.1", now=lambda: MONDAY, *overrides):
    settings = {
        "version": version,
        "url": url,
        "ven_name": "mill",
        "levels": {1: "critical_peak", 2: "70 kW"},
    }
    settings |= {} if version == "2.0b" else {"client_id": "c", "client_secret": {"env": "SECRET"}}
    return driver_of("openadr", settings, inbox, *busy(now()), *overrides, now=now)


def of(inbox, sort):
    return [message for message in inbox if isinstance(message, sort)]


def limits(inbox):
    return sorted(
        ((limit.start - MONDAY) / HOUR, (limit.end - MONDAY) / HOUR, limit.limit_kw)
        for limit in of(inbox, Limit)
    )


def test_paging_priorities_a_new_token_and_cancellation(vtn):
    inbox = []
    poll = ven(vtn.url, inbox)._ven._poll
    vtn.events += [event(f"old{n}", "SIMPLE", [2], MONDAY - 9 * HOUR) for n in range(60)]
    vtn.events += [
        event("low", "IMPORT_CAPACITY_LIMIT", [50, 50], priority=5),
        event("high", "SIMPLE", [2], MONDAY + HOUR / 2, priority=0),
        event("peak", "SIMPLE", [1], MONDAY + 5 * HOUR),
        event("prices", "PRICE", [0.1, 0.2], duration="PT3H"),
    ]
    poll()
    assert limits(inbox) == [(0, 0.5, 50), (0.5, 1.5, 70), (1.5, 2, 50)]
    assert of(inbox, Prices)[0].series.values.tolist() == [0.1, 0.2, 0.1]
    inbox.clear()
    vtn.token = "t2"
    vtn.events[61]["intervalPeriod"] = {"start": "0001-01-01", "duration": "PT0S"}
    del vtn.events[62]
    poll()
    assert (limits(inbox), len(of(inbox, LimitsInForce)[0].ids)) == ([(0, 1, 50), (1, 2, 50)], 2)
    assert of(inbox, Notification)[0].body["cancel"]


@pytest.mark.parametrize(
    ("version", "file", "name"), [("3.0", "3.0.1", "report"), ("3.1", "3.1.0", "reportRequest")]
)
def test_usage_is_reported_once_in_the_published_schema(vtn, version, file, name):
    driver = ven(vtn.url, [], version)
    vtn.events.append(event("e", "PRICE", [0.1], reportDescriptors=[{"payloadType": "USAGE"}]))
    for start in range(int(MONDAY), int(MONDAY + 2 * HOUR), 900):
        driver.send(Report("ldc/usage", {"start": iso(start), "end": iso(start + 900), "power_kw": 80}))
        driver._ven._poll()
    (report,) = vtn.reports
    assert report["resources"][0]["intervals"][0]["payloads"] == [{"type": "USAGE", "values": [80]}]
    published = YAML(typ="safe").load(shared(f"openadr/openadr-{file}.yaml"))
    Draft202012Validator({**published, "$ref": f"#/components/schemas/{name}"}).validate(report)


@pytest.mark.parametrize(("seen", "reports"), [(890, 1), (120, 0)])
def test_a_quarter_hour_that_was_hardly_seen_is_not_reported(vtn, seen, reports):
    driver = ven(vtn.url, [], "3.1")
    vtn.events.append(event("e", "PRICE", [0.1], reportDescriptors=[{"payloadType": "USAGE"}]))
    for start in range(int(MONDAY), int(MONDAY + 2 * HOUR), 900):
        usage = {"start": iso(start), "end": iso(start + 900), "power_kw": 80, "seen_seconds": seen}
        driver.send(Report("ldc/usage", usage))
        driver._ven._poll()
    assert len(vtn.reports) == reports


def test_each_example_event_is_applied_or_declined_by_type(monkeypatch):
    monkeypatch.setenv("SECRET", "s")
    desk, applied = (
        ven(
            f"http://{HOST}",
            [],
            "3.1",
            lambda: MONDAY,
            "tariff.currency=USD",
            "tariff.energy=1 USD/kWh",
            "tariff.demand=null",
        )._desk,
        {},
    )
    for path in shared("openadr/examples").glob("event_*.json"):
        example = json.loads(path.read_text())
        try:
            applied[path.stem[6:11]] = read_event(example, intervals_of(example, MONDAY, MONDAY), desk).pieces
        except InputError as error:
            assert str(error).startswith("its type"), path
            # Half of an event is not followed: this one also caps the export.
            assert "L2158" not in path.stem or "EXPORT_CAPACITY_LIMIT" in str(error)
    assert sorted(applied) == [
        "L0525",
        "L0553",
        "L0682",
        "L0752",
        "L1075",
        "L1130",
        "L1313",
        "L1385",
        "L2313",
    ]
    first = parse_time("2025-06-25T00:00Z")
    assert [(p.start - first, p.value) for p in applied["L0682"]] == [(0, 0.17), (3600, 0.03), (7200, 0.11)]


WATT = 0.001  # in kW; setpoints are rounded


class Mill:
    """The flour mill's controller, with a real VEN on its side."""

    def __init__(self, url, version, start):
        # The grinder runs alone, so it can keep a limit of 70 kW by slowing, with no minimum run cut short.
        alone = "stores.skinless_wheat={unit: t, unlimited: true}"
        self.loop, self.inbox = IdealLoop(load_site("flour-mill", [*busy(start), alone]), start), []
        self.driver = self.loop.controller.publisher.drivers["openadr"] = ven(
            url, self.inbox, version, lambda: start
        )
        self.loop.exchange()

    def power(self):
        self.driver.start()
        while self.inbox:
            self.loop.deliver(self.inbox.pop(0))
        return self.loop.plant.readings()["grid", "power"]


@pytest.mark.parametrize("version", ["3.0", "3.1"])
def test_an_event_of_version_3_lowers_the_load(vtn, version):
    mill = Mill(vtn.url, version, MONDAY)
    assert mill.power() > 90
    mill.driver.stop()
    vtn.events.append(event("e", "IMPORT_CAPACITY_LIMIT", [70]))
    mill.driver._ven._poll()
    assert 48 < mill.power() <= 70 + WATT
    vtn.events.clear()
    mill.driver._ven._poll()
    mill.power()
    assert mill.loop.controller.intake.utility.limits == {}


def test_an_event_of_version_2_lowers_the_load_and_is_answered():
    with warnings.catch_warnings(action="ignore"):
        from openleadr import OpenADRServer
    # openleadr drops an event that is over by the real clock. So this one is on 1 June of next year.
    start = datetime(datetime.now(UTC).year + 1, 6, 1, tzinfo=UTC)
    port, loop, answers, offered = free_port(), asyncio.new_event_loop(), {}, []
    threading.Thread(target=loop.run_forever, daemon=True).start()

    def on_report(
        ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        offered.append((resource_id, unit))
        return (lambda data: None), min_sampling_interval

    async def serve():
        server = OpenADRServer(
            "VTN", http_host=HOST, http_port=port, requested_poll_freq=timedelta(seconds=1)
        )
        server.add_handler("on_create_party_registration", lambda info: ("ven", "registration"))
        server.add_handler("on_register_report", on_report)
        await server.run()
        return server

    async def announce(name, signal, sort, value):
        interval = {"dtstart": start, "duration": timedelta(hours=1), "signal_payload": value}
        server.add_event(
            "ven",
            signal,
            sort,
            [interval],
            lambda ven_id, event_id, opt_type: answers.update({event_id: opt_type}),
            event_id=name,
        )

    server = asyncio.run_coroutine_threadsafe(serve(), loop).result(TIMEOUT)
    mill = Mill(f"http://{HOST}:{port}/OpenADR2/Simple/2.0b", "2.0b", start.timestamp())
    try:
        assert mill.power() > 90
        for arguments in (("shed", "simple", "level", 2), ("odd", "CHARGE_STATE", "setpoint", 5)):
            asyncio.run_coroutine_threadsafe(announce(*arguments), loop).result(TIMEOUT)
        wait_until(lambda: 48 < mill.power() <= 70 + WATT and len(answers) == 2)
        assert (answers, offered) == ({"shed": "optIn", "odd": "optOut"}, [("flour-mill", "W")])
        loop.call_soon_threadsafe(server.cancel_event, "ven", "shed")
        wait_until(lambda: mill.power() and not mill.loop.controller.intake.utility.limits)
    finally:
        mill.driver.stop()
        asyncio.run_coroutine_threadsafe(server.stop(), loop).result(TIMEOUT)
        loop.call_soon_threadsafe(loop.stop)
