"""Plans in a child process, so that a solver that hangs or crashes can be killed without harm.

The child loads the solvers, which takes seconds, and forks the process that solves. When that process is
interrupted or dies, the next fork is ready at once.
"""

import contextlib
import logging
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Self, cast

from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.plan import Explanation, Plan
from ehms.site.site import Site

_START_SECONDS = 120.0
_CHILD = "import sys; from ehms.planning.worker import serve; serve(*map(int, sys.argv[1:]))"
# Seconds between two looks at whether the plan in progress is still wanted.
_POLL = 0.02
_STOP = b"stop"


class PlanInterruptedError(NoResultError):
    """The caller no longer wanted the plan. Nothing is wrong with the solver."""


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

    def plan(
        self, site: Site, snapshot: Snapshot, options: Options, stop: threading.Event | None = None
    ) -> Plan:
        """Another thread may set `stop`, which ends the search with PlanInterruptedError."""
        return cast(Plan, self._ask(options.time_limit, "plan", site, snapshot, options, stop=stop))

    def explain(
        self, site: Site, snapshot: Snapshot, plan: Plan | None, seconds: float = 15.0
    ) -> list[Explanation]:
        return cast(list[Explanation], self._ask(seconds, "explain", site, snapshot, plan, seconds))

    def _ask(self, seconds: float, *request: object, stop: threading.Event | None = None) -> object:
        if self.process.poll() is not None and not self._closed:
            self._connection.close()
            self._spawn()
        if not self._ready:
            with self._watched(_START_SECONDS):
                self._ready = self._connection.recv()
        with self._watched(seconds + self._grace):
            self._connection.send(request)
            while stop and not self._connection.poll(_POLL):
                if stop.is_set():
                    self._connection.send_bytes(_STOP)
                    break
            answer = self._connection.recv()
        if answer is None:
            raise PlanInterruptedError("the plan was interrupted")
        if isinstance(answer, str):
            raise NoResultError(answer)
        return answer

    @contextlib.contextmanager
    def _watched(self, seconds: float) -> Iterator[None]:
        """Kills the child when time is up. A frozen child blocks sending too, not only receiving."""
        overdue, child = threading.Event(), self.process

        def stop() -> None:
            overdue.set()
            _kill_with_fork(child)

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
        _kill_with_fork(self.process)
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


def _kill_with_fork(child: subprocess.Popen[bytes]) -> None:
    if child.returncode is None:  # once it has been waited for, its id may be another's
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)


def end_with_parent() -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os.kill(os.getpid(), signal.SIGKILL)


def serve(descriptor: int, log_level: int) -> None:
    """The child: passes each request to its fork, and the answer back. It ends when its caller has gone."""
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("ehms").setLevel(log_level)
    with contextlib.suppress(OSError):  # when memory runs out, the kernel should kill the solver first
        Path("/proc/self/oom_score_adj").write_text("1000")
    from ehms.milp.solvers import find_solver
    from ehms.planning.explain.conflicts import explain
    from ehms.planning.planner import make_plan

    find_solver("highs")
    with Connection(descriptor) as caller:
        fork = _Fork(caller, {"plan": make_plan, "explain": explain})
        with contextlib.suppress(EOFError, ConnectionError):
            caller.send(True)
            while True:
                if (request := caller.recv_bytes()) != _STOP:  # a stop may cross with the answer
                    caller.send_bytes(fork.answer(request))
        fork.kill()


class _Fork:
    """The process that solves. It stays from one request to the next, so that its caches stay warm."""

    def __init__(self, caller: Connection, tasks: dict[str, Callable[..., object]]) -> None:
        self._caller, self._tasks = caller, tasks
        self._start()

    def _start(self) -> None:
        self._link, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = multiprocessing.get_context("fork").Process(
                target=self._solve, args=[theirs], daemon=True
            )
            self._process.start()

    def answer(self, request: bytes) -> bytes:
        """Pickled: the result, the reason why there is none, or None if the caller has stopped it."""
        if not self._process.is_alive():
            self.kill()
            self._start()
        try:
            self._link.send_bytes(request)
            if self._link in wait([self._link, self._caller]):
                return self._link.recv_bytes()
        except (EOFError, OSError):
            self._process.join(1)
            self.kill()
            return pickle.dumps(f"the solver's process ended with status {self._process.exitcode}")
        self.kill()
        return pickle.dumps(None)

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._link.close()

    def _solve(self, link: Connection) -> None:
        self._caller.close()
        self._link.close()
        threading.Thread(target=end_with_parent, daemon=True).start()
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                task, *arguments = link.recv()
                try:
                    answer = self._tasks[task](*arguments)
                except NoResultError as error:
                    answer = str(error)
                except Exception as error:
                    traceback.print_exc()
                    answer = f"planning failed: {error!r}"
                link.send(answer)
