import threading
import time

import pytest

from ehms.errors import NoResultError
from ehms.planning.worker import PlanInterruptedError, Worker
from tests.assets.plants import PRICES, mill
from tests.planning.test_worker import Fatal
from tests.sites import snapshot_of, until_gap


class Endless:
    """Keeps the process that unpickles it busy, and deaf to any request to stop."""

    def __reduce__(self):
        return time.sleep, (3600,)


def test_neither_an_interruption_nor_a_crash_loads_the_solvers_again():
    site, stop = mill(), threading.Event()
    stop.set()
    with Worker() as worker:
        child = worker.process
        with pytest.raises(PlanInterruptedError):
            worker.plan(site, Endless(), until_gap(), stop)
        with pytest.raises(NoResultError, match="ended with status -9"):
            worker.plan(site, Fatal(), until_gap())
        assert worker.plan(site, snapshot_of(site, PRICES), until_gap(), threading.Event()).cost == 3
        assert worker.process is child
