"""How the commands reach the running service without its database: a line of JSON each way."""

import json
import logging
import os
import socket
import socketserver
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ehms.errors import InputError, NoResultError

log = logging.getLogger(__name__)

Message = dict[str, Any]

_LONGEST_REQUEST = 65_536
# The kernel takes about 100 bytes as the address of a socket.
_LONGEST_PATH = 100
# Seconds. The service itself gives up on a stalled control loop a little sooner.
_TIMEOUT = 35.0


@contextmanager
def listening(path: Path, answer: Callable[[Message], Message]) -> Iterator[None]:
    """Only the service's user and root may connect. Hold the history's lock, as an old socket is replaced."""

    class Handler(socketserver.StreamRequestHandler):
        timeout = _TIMEOUT

        def handle(self) -> None:
            try:
                reply = answer(json.loads(self.rfile.readline(_LONGEST_REQUEST)))
            except TimeoutError:
                reply = {"failed": "the service's control loop does not respond"}
            except ValueError as error:
                reply = {"refused": str(error)}
            with suppress(OSError):  # the command was cancelled
                self.wfile.write(f"{json.dumps(reply)}\n".encode())

    with ExitStack() as stack:
        try:
            path.unlink(missing_ok=True)
            with _address(path) as address:
                server = socketserver.ThreadingUnixStreamServer(address, Handler, bind_and_activate=False)
                stack.enter_context(server)
                server.server_bind()
            stack.callback(path.unlink, missing_ok=True)
            path.chmod(0o600)  # before it listens, so nobody can have connected
            server.server_activate()
        except OSError as error:
            log.warning("%s: %s; the commands reach the service only through its history", path, error)
        else:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
            stack.callback(server.shutdown)
        yield


def ask(paths: Iterable[Path], request: Message, timeout: float = _TIMEOUT) -> Message | None:
    """The service's answer, or None if none listens that this user may reach."""
    for path in paths:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(timeout)
            try:
                with _address(path) as address:
                    link.connect(address)
            except OSError:
                continue
            try:
                link.sendall(f"{json.dumps(request)}\n".encode())
                with link.makefile("rb") as lines:
                    reply: Message = json.loads(lines.readline())
            except (OSError, ValueError):
                raise NoResultError("the service gave no answer; see 'ehms status'") from None
        if "refused" in reply:
            raise InputError(reply["refused"])
        if "failed" in reply:
            raise NoResultError(reply["failed"])
        return reply
    return None


@contextmanager
def _address(path: Path) -> Iterator[str]:
    if len(os.fsencode(path)) <= _LONGEST_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
