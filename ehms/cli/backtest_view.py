"""A backtest's progress and results, for people."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from rich import progress

from ehms.cli.console import console, print_table
from ehms.cli.outcome_view import print_bills, print_verdict
from ehms.series.clock import local
from ehms.simulation.backtest.result import TITLES, Result
from ehms.simulation.backtest.runner import Job
from ehms.web.reports import comparison


class Progress:
    """On standard error: a bar on a terminal, else a line for each part."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.console = jobs, console(stderr=True)
        text = progress.TextColumn("{task.description}", markup=False)
        columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn(), text)
        self.bar = progress.Progress(
            *columns, console=self.console, disable=not self.console.is_terminal, speed_estimate_period=600
        )
        self.total = sum(job.parts for job in jobs)
        self.task = self.bar.add_task("starting", total=self.total, completed=self.done)

    @property
    def done(self) -> int:
        return sum(job.done for job in self.jobs)

    def __enter__(self) -> Self:
        if self.done:
            self.console.print(f"resuming: {self.done} of {self.total} parts are done")
        self.bar.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.bar.stop()
        if error is KeyboardInterrupt:
            self.console.print("stopped; the same command goes on from here")

    def show(self, job: Job) -> None:
        day = f"{local(job.case.edges[len(job.days) - 1], job.case.site.zone):%Y-%m-%d}"
        latest = TITLES[list(job.rivals)[-1]] if job.rivals else day
        line = f"{job.case.label}: {latest} done" + ", now the comparisons" * (job.done == job.count)
        self.bar.update(self.task, completed=self.done, description=line)
        if not self.console.is_terminal:
            self.console.print(f"{self.done / self.total:4.0%}  {line}")


def print_results(results: Sequence[Result], report: Path) -> None:
    for result in results:
        summary = result.summary
        print("\n{case}: {from} to {to}, {cycles} plans".format(**summary))
        if len(results) == 1:
            print()
            print_bills(summary, {name: TITLES[name] for name in result.results})
        if (summary["share_of_foresight"] or 0) > 0:
            print(f"Won      {summary['share_of_foresight']:.1%} of what perfect foresight saves")
        print_verdict(summary)
        for note in summary["notes"]:
            print(f"Note     {note}")
    if len(results) > 1:
        print()
        print_table(*comparison(results), numbers_from=1)
    print(f"Report   {report}")
