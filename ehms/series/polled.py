"""A series at a URL, fetched again and again without ever holding up its caller."""

import http.client
import math
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import quote, urlsplit

from ehms.errors import InputError
from ehms.series.clock import DAY
from ehms.series.intervals import Series
from ehms.series.sources import File

_TIMEOUT, _FIRST_RETRY = 20.0, 15.0
_LARGEST = 50_000_000
_FETCHERS = ThreadPoolExecutor(2, "ehms-fetch")


@dataclass
class Polled(File):
    """`path` caches the last good answer, so that the service can start while the server is down."""

    url: str = ""
    every: float = 900.0
    token: Callable[[], str] | None = None
    _due: float = 0.0
    """When to fetch next, on the monotonic clock. After a good answer, only `expire` sets a time."""
    _answered: float = -math.inf
    _failures: int = 0
    _fetching: Future[bytes] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fetching": None, "token": None}

    @property
    def shown(self) -> str:
        """The URL for messages, without its credentials and its query, which may hold an API key."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def load(self) -> None:
        """Fetches once and waits for the answer. If that fails, the cached file is read."""
        try:
            self._take(_FETCHERS.submit(self._fetch))
        except InputError:
            if not self.path.exists():
                raise
            self._series = self._read()

    def expire(self) -> None:
        """Has the next `refresh` fetch again, unless retries after a failure are under way.

        A fresh answer is kept, so that a simulation's fast clock does not flood the server.
        """
        if not self._failures and time.monotonic() - self._answered >= self.every / 2:
            self._due = 0.0

    def refresh(self) -> bool:
        if self._fetching is None and time.monotonic() >= self._due:
            self._fetching = _FETCHERS.submit(self._fetch)
        if self._fetching is None or not self._fetching.done():
            return False
        fetched, self._fetching = self._fetching, None
        return self._take(fetched)

    def _take(self, fetched: Future[bytes]) -> bool:
        kept, draft = self.path, self.path.with_suffix(".new")
        try:
            draft.write_bytes(fetched.result())
            self.path = draft
            news = self._read()
            draft.replace(kept)
        except (InputError, OSError) as error:
            self._failures += 1
            self._due = time.monotonic() + min(_FIRST_RETRY * 2 ** min(self._failures - 1, 10), self.every)
            cause = (
                f": cannot be kept in {kept.parent}: {error.strerror}"
                if isinstance(error, OSError)
                else error
            )
            raise InputError(f"{self.shown}{str(cause).removeprefix(str(draft))}") from None
        finally:
            self.path = kept
        before, recovered = self._series or Series.of([]), self._failures > 0
        self._series = before.overlaid(news).during(news.starts[0] - 8 * DAY, float("inf"))
        self._failures = 0
        self._answered, self._due = time.monotonic(), math.inf
        return recovered or self._series.intervals() != before.intervals()

    def _fetch(self) -> bytes:
        today, began = datetime.now(self.zone).date(), time.monotonic()
        days = {
            name: today + timedelta(days=n)
            for n, name in enumerate(("yesterday", "today", "tomorrow", "day_after"), -1)
        }
        try:
            address = self.url.format(**days, token=quote(self.token(), safe="") if self.token else "")
            request, data = urllib.request.Request(address, headers={"User-Agent": "ehms"}), b""
            with urllib.request.urlopen(request, timeout=_TIMEOUT) as answer:
                while chunk := answer.read1(1 << 20):
                    data += chunk
                    if len(data) > _LARGEST or time.monotonic() - began > 3 * _TIMEOUT:
                        raise InputError(": the answer is too large, or too slow")
                if answer.length:
                    raise InputError(": the answer broke off")
        except InputError:
            raise
        except urllib.error.HTTPError as error:
            raise InputError(f": the server answers {error.code}") from None
        except OSError as error:
            raise InputError(f": cannot be reached: {getattr(error, 'reason', error)}") from None
        except (http.client.HTTPException, LookupError, ValueError, AttributeError):
            raise InputError(
                ": is no valid address or answer; it may hold {today}, {tomorrow} and {token}"
            ) from None
        return data
