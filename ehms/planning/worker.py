"""Plans in a child process, so that a solver that hangs or crashes can be killed without harm."""

import contextlib
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Self, cast

from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.plan import Explanation, Plan
from ehms.site.site import Site

_START_SECONDS = 120.0
_CHILD = "import sys; from ehms.planning.worker import serve; serve(*map(int, sys.argv[1:]))"


class Worker:
    """Starts its child at once, so that the solvers load while the caller does other work.

    The child logs to standard error, at the level that the `ehms` logger has when the child starts.
    """

    def __init__(self, grace: float = 15.0) -> None:
        """A child that is `grace` seconds past its time limit is killed."""
        self._grace, self._closed = grace, False
        self._spawn()

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        log_level = logging.getLogger("ehms").getEffectiveLevel()
        with theirs:
            # The child's output goes to standard error, as a solver's stray line must not spoil --json.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD, str(theirs.fileno()), str(log_level)],
                pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL, stdout=2, start_new_session=True,
            )  # fmt: skip
        self._connection, self._ready = Connection(ours.detach()), False

    def plan(self, site: Site, snapshot: Snapshot, options: Options) -> Plan:
        return cast(Plan, self._ask(options.time_limit, "plan", site, snapshot, options))

    def explain(
        self, site: Site, snapshot: Snapshot, plan: Plan | None, seconds: float = 15.0
    ) -> list[Explanation]:
        return cast(list[Explanation], self._ask(seconds, "explain", site, snapshot, plan, seconds))

    def _ask(self, seconds: float, *request: object) -> object:
        if self.process.poll() is not None and not self._closed:
            self._connection.close()
            self._spawn()
        if not self._ready:
            with self._watched(_START_SECONDS):
                self._ready = self._connection.recv()
        with self._watched(seconds + self._grace):
            self._connection.send(request)
            answer = self._connection.recv()
        if isinstance(answer, str):
            raise NoResultError(answer)
        return answer

    @contextlib.contextmanager
    def _watched(self, seconds: float) -> Iterator[None]:
        """Kills the child when time is up. A frozen child blocks sending too, not only receiving."""
        overdue, child = threading.Event(), self.process

        def stop() -> None:
            overdue.set()
            child.kill()

        watchdog = threading.Timer(seconds, stop)
        watchdog.daemon = True
        watchdog.start()
        try:
            yield
        except (EOFError, OSError):
            self._kill()
            if overdue.is_set():
                raise NoResultError("the solver ran past its time limit and was stopped") from None
            raise NoResultError(f"the solver's process ended with status {child.returncode}") from None
        finally:
            watchdog.cancel()

    def _kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def close(self) -> None:
        """Safe from another thread: a plan in progress ends with NoResultError."""
        self._closed = True
        self._kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        self._connection.close()


def end_with_parent() -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os.kill(os.getpid(), signal.SIGKILL)


def serve(descriptor: int, log_level: int) -> None:
    """The child: answers each request with a plan, or with the reason why there is none."""
    threading.Thread(target=end_with_parent, daemon=True).start()
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("ehms").setLevel(log_level)
    with contextlib.suppress(OSError):  # when memory runs out, the kernel should kill this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    from ehms.planning.explain.conflicts import explain
    from ehms.planning.planner import make_plan

    with Connection(descriptor) as connection, contextlib.suppress(EOFError, ConnectionError):
        connection.send(True)
        while True:
            task, *arguments = connection.recv()
            answer: object
            try:
                answer = make_plan(*arguments) if task == "plan" else explain(*arguments)
            except NoResultError as error:
                answer = str(error)
            except Exception as error:
                traceback.print_exc()
                answer = f"planning failed: {error!r}"
            connection.send(answer)
