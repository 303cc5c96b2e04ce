"""The shipped access list on Mosquitto, against the topics of the manual."""

import re
import subprocess
import tempfile
from pathlib import Path

import pytest
from paho.mqtt.client import Client, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

from tests.brokers import HOST, PROGRAM, Mosquitto, wait_until
from tests.sites import ROOT

PREFIX = "ehms/flour-mill/"
MANUAL = (ROOT / "docs/mqtt.md").read_text(encoding="utf-8")


def quoted(cell):
    return re.findall("`(.*?)`", cell)


def rows(text, header):
    table = text[text.index(header) :].split("\n\n")[0]
    return [line.split("|")[1:] for line in table.splitlines()[2:]]


def documented_topics():
    """An example of each topic, and whether it goes in, out or both ways."""
    directions = {}
    for names, direction, *_ in rows(MANUAL, "| topic | direction |"):
        ways = re.findall("in|out|both", direction)
        for name, way in zip(quoted(names), ways * 2, strict=False):
            directions[re.sub("<.*?>", "x", name)] = way
    tariffs = (ROOT / "docs/tariffs.md").read_text(encoding="utf-8")
    del directions["reserve/…"]
    return (
        directions
        | {"ldc/critical_peak": "in"}
        | dict(re.findall(r"\| `(reserve/\w+)` \| (in|out)", tariffs))
    )


TOPICS = documented_topics()
PARTIES = {
    quoted(user)[0]: (quoted(publishes), quoted(reads))
    for user, publishes, reads, _ in rows(MANUAL, "| user | publishes | reads |")
}


def among(filters):
    return {topic for topic in TOPICS if any(topic_matches_sub(pattern, topic) for pattern in filters)}


def test_the_manual_gives_each_topic_to_the_service_and_to_one_other_party():
    publishes, reads = map(among, PARTIES["ehms"])
    assert len(TOPICS) >= 21
    assert publishes == {topic for topic, way in TOPICS.items() if way != "in"}
    # The answers to orders lie under orders/#, which the service reads and production publishes on.
    assert reads == {topic for topic, way in TOPICS.items() if way != "out"} | {"orders/response"}
    for topic in TOPICS:
        senders = {user for user, (filters, _) in PARTIES.items() if topic in among(filters)}
        assert senders == {"ehms", "production"} if topic == "orders/response" else len(senders) == 1, topic


@pytest.fixture
def broker():
    if not PROGRAM:
        pytest.skip("the program mosquitto is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # The witness may do everything, and shows that the messages before its own have been passed on.
        shipped = (ROOT / "systemd/mosquitto.acl").read_text()
        marks = "".join(f"user {user}\ntopic read mark\n" for user in PARTIES)
        (folder / "acl").write_text(f"{shipped}\n{marks}user witness\ntopic readwrite #\n")
        (folder / "passwords").write_text("".join(f"{user}:secret\n" for user in (*PARTIES, "witness")))
        subprocess.run(["mosquitto_passwd", "-U", folder / "passwords"], check=True, capture_output=True)
        for path in (folder, *folder.iterdir()):
            path.chmod(0o755)  # the broker drops root
        broker = Mosquitto(f"allow_anonymous false\npassword_file {folder}/passwords\nacl_file {folder}/acl")
        try:
            broker.start()
            yield broker
        finally:
            broker.stop()


def test_each_party_can_use_its_documented_topics_and_no_others(broker):
    topics = [*(PREFIX + topic for topic in TOPICS), "ehms/other/ldc/limit", "ehms/other/setpoint/x"]
    clients, heard, subscribed = {}, {}, []
    for user in (*PARTIES, "witness"):
        client = clients[user] = Client(CallbackAPIVersion.VERSION2, userdata=heard.setdefault(user, set()))
        client.username_pw_set(user, "secret")
        client.on_connect = lambda client, *_: client.subscribe("#", 1)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _, found, m: found.add((m.payload.decode(), m.topic.removeprefix(PREFIX)))
        client.connect(HOST, broker.port)
        client.loop_start()
    try:
        wait_until(lambda: len(subscribed) == len(clients))
        for user, client in clients.items():
            sent = [client.publish(topic, user, qos=1) for topic in topics]
            wait_until(sent[-1].is_published)
        clients["witness"].publish("mark", "end", qos=1)
        wait_until(lambda: all(("end", "mark") in found for found in heard.values()))
    finally:
        for client in clients.values():
            client.disconnect()
            client.loop_stop()
    for user, (publishes, reads) in PARTIES.items():
        assert {topic for sender, topic in heard["witness"] if sender == user} == among(publishes), user
        assert {topic for sender, topic in heard[user] if sender == "witness"} == among(reads), user
