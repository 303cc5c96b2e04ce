"""Who may read, and who may write."""

import base64
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from fastapi import Request, Response
from fastapi.responses import JSONResponse

_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_LARGEST_BODY = 100_000
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class Access:
    token: str | None
    open_to_read: bool

    async def __call__(self, request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = self._refusal(request) or await answer(request)
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: Request) -> Response | None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if request.method in ("GET", "HEAD"):
            # The host name is checked against DNS rebinding, by which a foreign page can reach the loopback.
            if (self.open_to_read and request.url.hostname in _LOOPBACK) or self._knows(scheme, given):
                return None
            return JSONResponse({"detail": "give the token"}, 401, {"WWW-Authenticate": 'Basic realm="ehms"'})
        if self.token is None:
            return JSONResponse({"detail": "writes are off until the site file gives web.token"}, 403)
        # A browser sends a remembered password with any page's request, so that is not enough to write.
        if scheme.lower() != "bearer" or not self._knows(scheme, given):
            return JSONResponse({"detail": "the token is missing or wrong"}, 401)
        length = request.headers.get("content-length", "0")
        if "transfer-encoding" in request.headers or not length.isdecimal() or int(length) > _LARGEST_BODY:
            return JSONResponse({"detail": "the body must state its length, of 100 kB at most"}, 413)
        return None

    def _knows(self, scheme: str, given: str) -> bool:
        try:
            token = (
                base64.b64decode(given).partition(b":")[2] if scheme.lower() == "basic" else given.encode()
            )
        except ValueError:
            return False
        return self.token is not None and secrets.compare_digest(token, self.token.encode())
