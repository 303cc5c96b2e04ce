"""Serves the web on a thread of its own."""

import json
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from ehms.errors import InputError, NoResultError
from ehms.history.database import HistoryError
from ehms.service.status_view import StatusView
from ehms.sitefile.operation import WebSpec
from ehms.web.access import Access
from ehms.web.api import Api
from ehms.web.monitoring import monitoring
from ehms.web.preview_worker import PreviewWorker
from ehms.web.reports import STATIC

log = logging.getLogger(__name__)


_STATUSES: dict[type[Exception], int] = {
    RequestValidationError: 422,
    InputError: 422,
    NoResultError: 409,
    HistoryError: 503,
    TimeoutError: 503,
}


def _refuse(status: int, _: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        cause = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
    else:
        cause = str(error) or "the service did not answer in time"
    return Response(json.dumps({"detail": cause}), status, media_type="application/json")


def make_app(status_view: StatusView, access: Access, preview_worker: PreviewWorker) -> FastAPI:
    # The interactive documentation would load its scripts from the internet.
    app = FastAPI(title="ehms", version="1", docs_url=None, redoc_url=None)
    app.middleware("http")(access)
    app.include_router(monitoring(status_view))
    app.include_router(Api(status_view, preview_worker).router())
    for error, status in _STATUSES.items():
        app.add_exception_handler(error, partial(_refuse, status))
    app.mount("/static", StaticFiles(directory=STATIC))
    app.get("/", include_in_schema=False)(lambda: FileResponse(STATIC / "index.html"))
    return app


@contextmanager
def serving(
    status_view: StatusView, spec: WebSpec, token: str | None, any_port: bool = False
) -> Iterator[str | None]:
    """Yields the address, or None if the port is not to be had: the plant must run without the web too."""
    family = socket.AF_INET6 if ":" in spec.host else socket.AF_INET
    try:
        try:
            listener = socket.create_server((spec.host, spec.port), family=family)
        except OSError:
            listener = socket.create_server((spec.host, 0 if any_port else spec.port), family=family)
    except OSError as error:
        log.warning("no web server on %s:%d: %s; set web.port", spec.host, spec.port, error.strerror)
        yield None
        return
    preview_worker = PreviewWorker(status_view)
    app = make_app(status_view, Access(token, spec.is_loopback), preview_worker)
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
            preview_worker.close()
            thread.join(3)
