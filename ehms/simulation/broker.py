"""An MQTT broker inside this process, so that the demo needs nothing installed."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from amqtt.broker import Broker

# The listener is ours ("external"): amqtt would not tell which free port it got.
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


class _LoopbackBroker(Broker):  # type: ignore[misc]
    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> Any:
        # Loopback loses nothing, so grant QoS 0 and save an acknowledgement for each delivery.
        return await super().add_subscription((subscription[0], 0), session)


@contextmanager
def embedded_broker() -> Iterator[int]:
    """Run an MQTT 3.1.1 broker on 127.0.0.1 in a background thread, and yield its port."""
    # amqtt and its state machine log each client that comes or goes.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    started: Future[None] = Future()
    stop: Future[None] = Future()
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        thread = threading.Thread(
            target=_run, args=(listener, started, stop), name="ehms-broker", daemon=True
        )
        thread.start()
        try:
            started.result()
            yield listener.getsockname()[1]
        finally:
            stop.set_result(None)
            thread.join(timeout=5)


def _run(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    this_thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != this_thread

    # asyncio complains of each delivery that is cut off when a client or the broker goes.
    logging.getLogger("asyncio").addFilter(from_elsewhere)
    try:
        asyncio.run(_serve(listener, started, stop))
    except Exception as error:
        if started.done():
            raise
        started.set_exception(error)
    finally:
        logging.getLogger("asyncio").removeFilter(from_elsewhere)


async def _serve(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    broker = _LoopbackBroker(_CONFIG)
    await broker.start()
    links: set[asyncio.StreamWriter] = set()

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        links.add(writer)
        try:
            await broker.stream_connected(reader, writer, "default")
        finally:
            links.discard(writer)
            writer.close()

    # asyncio sets TCP_NODELAY on each connection, because the listener names its protocol.
    server = await asyncio.start_server(attend, sock=listener)
    started.set_result(None)
    await asyncio.wrap_future(stop)
    # From here on, a failed task is only a delivery that was cut off, whichever thread collects it.
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    server.close()
    for writer in list(links):
        writer.transport.abort()
    await broker.shutdown()
