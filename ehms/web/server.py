"""Serves the web on a thread of its own."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from ehms.control.window import Window
from ehms.site.operation import WebSpec
from ehms.web.access import Access
from ehms.web.monitoring import monitoring

log = logging.getLogger(__name__)


def make_app(window: Window, access: Access) -> FastAPI:
    # The interactive documentation would load its scripts from the internet.
    app = FastAPI(title="ehms", version="1", docs_url=None, redoc_url=None)
    app.middleware("http")(access)
    app.include_router(monitoring(window))
    return app


@contextmanager
def serving(window: Window, spec: WebSpec, token: str | None) -> Iterator[str | None]:
    """Yields the address; None if it cannot be had, which must not keep the plant from being run."""
    family = socket.AF_INET6 if ":" in spec.host else socket.AF_INET
    try:
        listener = socket.create_server((spec.host, spec.port), family=family)
    except OSError as error:
        log.warning("no web server on %s:%d: %s; set web.port", spec.host, spec.port, error.strerror)
        yield None
        return
    app = make_app(window, Access(token, spec.is_loopback))
    server = uvicorn.Server(
        uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=1
        )
    )
    thread = threading.Thread(target=server.run, args=([listener],), name="ehms-web", daemon=True)
    with listener:
        thread.start()
        try:
            yield f"http://{f'[{spec.host}]' if ':' in spec.host else spec.host}:{listener.getsockname()[1]}/"
        finally:
            server.should_exit = True
            thread.join(3)
