"""Where the days of a backtest run."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from ehms.errors import InputError, NoResultError
from ehms.planning.worker import end_with_parent

_CONNECT_SECONDS = 10


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # a solver's stray line must not spoil --json
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def local_cores(count: int | None) -> Iterator[Executor]:
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _begin)
    try:
        yield pool
    except BrokenExecutor:
        raise NoResultError(
            "a process ended, perhaps for want of memory; try again with fewer --jobs"
        ) from None
    finally:
        children = multiprocessing.active_children()
        pool.shutdown(wait=False, cancel_futures=True)
        for child in children:
            child.kill()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """Its workers need ehms installed, and no files: each task carries its site and series."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs a package; install ehms[dask]") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask {address}: no scheduler answers there ({error})") from None
    with client:
        yield client.get_executor(pure=False)
