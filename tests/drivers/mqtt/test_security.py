import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from datetime import UTC
from pathlib import Path

import pytest

from ehms.errors import InputError
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import LimitWithdrawn, Report
from ehms_drivers.mqtt import MqttDriver
from ehms_drivers.mqtt.driver import MqttSettings
from tests.brokers import HOST, PROGRAM, TIMEOUT, Mosquitto, wait_until
from tests.sites import ROOT, tiny_site


@pytest.fixture(scope="module")
def keys():
    if not (PROGRAM and shutil.which("openssl")):
        pytest.skip("mosquitto or openssl is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(line):
            subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)

        new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        for who in ("ca", "stranger"):
            run(f"{new} -subj /CN={who} -keyout {who}.key -out {who}.pem -addext keyUsage=keyCertSign")
        for who in ("broker", "ehms"):
            signed = (
                f"-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:{HOST} -addext basicConstraints=CA:false"
            )
            run(f"{new} -subj /CN={who} -keyout {who}.key -out {who}.pem {signed}")
        (folder / "passwords").touch()
        for user in ("ehms", "utility"):
            run(f"mosquitto_passwd -b passwords {user} {user}-secret")
        shutil.copy(ROOT / "systemd/mosquitto.acl", folder)
        (folder / "secret").write_text("ehms-secret\n")
        for path in (folder, *folder.iterdir()):
            path.chmod(0o755)  # the broker drops root
        yield folder


@contextmanager
def secured(keys, tls):
    lines = [f"password_file {keys}/passwords", f"acl_file {keys}/mosquitto.acl", "allow_anonymous false"]
    if tls:
        lines += [f"cafile {keys}/ca.pem", f"certfile {keys}/broker.pem", f"keyfile {keys}/broker.key"]
        lines += ["require_certificate true"]
    broker = Mosquitto("\n".join(lines))
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()


@contextmanager
def driver_for(broker, keys, inbox, **settings):
    login = {"host": HOST, "port": broker.port, "username": "ehms", "password": {"file": "secret"}}
    context = DriverContext("flour-mill", UTC, time.time, inbox.append, ("override",), keys)
    driver = MqttDriver(MqttSettings.model_validate(login | settings), context)
    driver.start()
    try:
        yield driver
    finally:
        driver.stop()


OURS = {"ca": "ca.pem", "certificate": "ehms.pem", "key": "ehms.key"}


@pytest.mark.parametrize("version", ["3.1.1", 5])
def test_tls_with_a_client_certificate_and_a_password(keys, version):
    inbox = []
    with (
        secured(keys, tls=True) as broker,
        driver_for(broker, keys, inbox, tls=OURS, version=version) as driver,
    ):
        wait_until(lambda: driver.connected)
        assert driver.send(Report("presence", {"instance": "x", "established": True}))
        assert wait_until(lambda: inbox)[0].instance == "x"
        assert ("(p5," if version == 5 else "(p2,") in broker.log()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tls": OURS | {"ca": "stranger.pem"}}, "certificate verify failed"),
        ({"tls": OURS, "host": "localhost"}, "Hostname mismatch"),
        ({"tls": OURS, "password": {"env": "WRONG"}}, "Not authorized"),
    ],
)
def test_a_refusal_is_logged_without_the_secret(keys, settings, cause, caplog, monkeypatch):
    monkeypatch.setenv("WRONG", "another-secret")
    with secured(keys, tls=True) as broker, driver_for(broker, keys, [], **settings) as driver:
        wait_until(lambda: cause in caplog.text)
        assert not driver.connected
    assert "-secret" not in caplog.text


def test_the_utility_can_publish_limits_and_nothing_of_the_plant(keys):
    inbox = []
    with secured(keys, tls=False) as broker, driver_for(broker, keys, inbox) as driver:
        wait_until(lambda: driver.connected)
        login = f"mosquitto_pub -h {HOST} -p {broker.port} -u utility -P utility-secret -V 5 -q 1".split()
        others = [
            "setpoint/mill",
            "telemetry/grid/power",
            "override",
            "prices",
            "status",
            "presence",
            "ldc/response",
        ]
        for topic in [*others, "ldc/limit"]:
            message = ["-t", f"ehms/flour-mill/{topic}", "-m", '{"id": "a", "cancel": true}']
            done = subprocess.run(
                [*login, *message], capture_output=True, text=True, timeout=TIMEOUT, check=False
            )
            assert ("Not authorized" in done.stderr) == (topic in others)
        assert wait_until(lambda: inbox) == [LimitWithdrawn("a")]


@pytest.mark.parametrize("version", ["3.1.1", 5])
@pytest.mark.parametrize("tls", [False, OURS], ids=["password", "certificate"])
def test_a_closed_broker_is_told_from_an_open_one(keys, tls, version):
    with (
        secured(keys, tls=bool(tls)) as broker,
        driver_for(broker, keys, [], tls=tls, version=version) as driver,
    ):
        assert driver.admits_anyone() is False
        broker.stop()
        with pytest.raises(ConnectionRefusedError):
            driver.admits_anyone()
        broker.config = broker.config.replace("anonymous false", "anonymous true")
        broker.config = broker.config.replace("certificate true", "certificate false")
        broker.start()
        assert driver.admits_anyone() is True


def test_no_secret_reaches_the_record():
    with pytest.raises(InputError, match="history.password: must not stand in the site file") as refusal:  # noqa: RUF043
        tiny_site("history: {password: hunter2}")
    assert "hunter2" not in str(refusal.value)
    for url in ("postgresql://ehms:hunter2@db/ehms", "postgresql://ehms@db/ehms?password=hunter2"):
        assert tiny_site(f"history: {{database: '{url}'}}").to_record()["history"] == {
            "database": "postgresql://ehms@db/ehms"
        }
