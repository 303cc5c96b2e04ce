import signal
from dataclasses import replace

import numpy as np
import pytest

from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.worker import Worker
from tests.assets.plants import PRICES, mill
from tests.sites import snapshot_of, until_gap


class Fatal:
    """Kills the process that unpickles it, so that the child dies in the middle of a request."""

    def __reduce__(self):
        return signal.raise_signal, (signal.SIGKILL,)


def test_the_next_plan_works_whatever_became_of_the_child():
    site = mill()
    snapshot = snapshot_of(site, PRICES)
    # More than a socket's buffer holds, as with a year of prices, so that sending it has to wait.
    large = replace(snapshot, filled={"unused": np.zeros(1_000_000)})
    with Worker(grace=0.2) as worker:
        assert worker.plan(site, snapshot, until_gap()).cost == 3

        child = worker.process
        with pytest.raises(NoResultError, match="planning failed"):
            worker.plan(site, replace(snapshot, series={}), until_gap())
        assert worker.plan(site, snapshot, until_gap()).cost == 3
        assert worker.process is child

        child.send_signal(signal.SIGSTOP)
        with pytest.raises(NoResultError, match="past its time limit"):
            worker.plan(site, large, Options(time_limit=0))
        assert child.returncode == -signal.SIGKILL
        assert worker.plan(site, snapshot, until_gap()).cost == 3

        with pytest.raises(NoResultError, match="ended with status -9"):
            worker.plan(site, Fatal(), until_gap())
        assert worker.plan(site, snapshot, until_gap()).cost == 3

    assert worker.process.returncode is not None
    with pytest.raises(NoResultError):
        worker.plan(site, snapshot, until_gap())
