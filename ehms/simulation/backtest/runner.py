"""Hands the days of each case to an executor, and keeps what is done so that the work can be resumed."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import Any

from ehms.errors import InputError, NoResultError
from ehms.simulation.backtest.case import Case
from ehms.simulation.backtest.day import Day, run_day
from ehms.simulation.backtest.result import Result
from ehms.simulation.backtest.rivals import blind_run, foreseen_run

_RIVALS = {"foresight": foreseen_run, "baseline": blind_run}


class Job:
    """One case, with its finished parts in a folder of their own."""

    def __init__(self, case: Case, work: Path) -> None:
        self.case = case
        self.folder = work / case.fingerprint
        self.count = len(case.edges) - 1
        self.carried = self._read("carried")
        days = [self._read(f"day-{n}") for n in range(self.carried["days"] if self.carried else 0)]
        if not all(days):
            self.carried, days = None, []
        self.days: list[Any] = days
        finished = len(days) == self.count
        self.rivals = {name: part for name in _RIVALS if finished and (part := self._read(name))}

    @property
    def done(self) -> int:
        return len(self.days) + len(self.rivals)

    @property
    def parts(self) -> int:
        return self.count + len(_RIVALS)

    def next_tasks(self) -> dict[str, tuple[Any, ...]]:
        if (day := len(self.days)) < self.count:
            return {"day": (run_day, self.case, tuple(self.case.edges[day : day + 2]), self.carried)}
        return {
            name: (task, self.case, self.days) for name, task in _RIVALS.items() if name not in self.rivals
        }

    def take(self, name: str, outcome: Day | dict[str, Any]) -> None:
        if not isinstance(outcome, Day):
            self.rivals[name] = outcome
            if "error" not in outcome:
                self._write(name, outcome)
            return
        self._write(f"day-{len(self.days)}", outcome.record)
        self.days.append(outcome.record)
        self.carried = {**outcome.carried, "days": len(self.days)}
        self._write("carried", self.carried)

    def forget(self) -> None:
        for path in self.folder.glob("*.json*"):
            path.unlink()
        for folder in (self.folder, self.folder.parent):
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()

    def _read(self, name: str) -> Any:
        try:
            return json.loads((self.folder / f"{name}.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):  # it is then worked out again
            return None

    def _write(self, name: str, document: Any) -> None:
        draft = self.folder / f"{name}.json.new"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(document), encoding="utf-8")
            draft.replace(draft.with_suffix(""))
        except OSError as error:
            raise InputError(f"{self.folder}: {error.strerror}") from None


def run_jobs(jobs: Sequence[Job], executor: Executor, show: Callable[[Job], None]) -> list[Result]:
    running: dict[Future[Any], tuple[Job, str]] = {}

    def start(job: Job) -> None:
        running.update({executor.submit(*task): (job, name) for name, task in job.next_tasks().items()})

    for job in jobs:
        start(job)
    while running:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            job, name = running.pop(future)
            try:
                job.take(name, future.result())
            except NoResultError as error:  # the report can do without one of the comparison runs
                if name == "day":
                    raise
                job.take(name, {"error": str(error)})
            show(job)
            if name == "day":
                start(job)
    return [Result.of(job.case, job.days, job.rivals) for job in jobs]
