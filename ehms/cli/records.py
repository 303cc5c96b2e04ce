"""`ehms status` and `ehms replay`: the commands that read the history."""

import sys
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ehms.cli.options import AsJson, Database, Overrides, history_flag, print_json
from ehms.errors import InputError, NoResultError

if TYPE_CHECKING:
    from ehms.history.store import History
    from ehms.site.storage import Storage

OptionalSite = Annotated[
    str | None, typer.Argument(metavar="[SITE]", help="Whose history. Default: that of the current folder.")
]
# The service stores its status every ten seconds.
_SILENT_AFTER = 45.0
_ANSWER_WITHIN = 5.0


def _find_storage(site_name: str | None, location: str | None, overrides: list[str] | None) -> "Storage":
    from ehms.site.loading import SITE_FILE, load_storage
    from ehms.site.storage import Storage
    from ehms.sitefile.operation import HistorySpec

    if not location and (site_name or Path(SITE_FILE).is_file()):
        return load_storage(site_name or SITE_FILE, overrides or ())[0]
    spec = HistorySpec(database=history_flag(location)["history.database"][1]) if location else HistorySpec()
    return Storage("", spec, Path())


def read_history(site_name: str | None, location: str | None, overrides: list[str] | None) -> "History":
    from ehms.history.store import History

    return History.read(location or _find_storage(site_name, None, overrides).database)


def status(
    site_name: OptionalSite = None,
    history: Database = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Show whether the service runs, its plan and its alarms. Exits with 1 if it does not run."""
    from ehms.cli.plan_view import print_summary
    from ehms.planning.plan import Plan
    from ehms.series.clock import iso
    from ehms.service.local_socket import ask

    # The service knows best, above all while its history fails.
    live = None
    with suppress(NoResultError):  # it is frozen, which the age of its stored status will show
        live = ask(
            _find_storage(site_name, history, overrides).sockets, {"command": "status"}, _ANSWER_WITHIN
        )
    report: dict[str, Any] = {"state": "never started", "cycles": None}
    saved, cycle, alarms, is_claimed = None, None, [], None
    try:
        with read_history(site_name, history, overrides) as records:
            saved, cycle, alarms = records.load("status"), records.last_planned_cycle(), records.open_alarms()
            report |= {"site": records.site_name, "cycles": records.count_cycles()}
            is_claimed = records.database.is_claimed()
    except (InputError, NoResultError) as error:
        if not live:
            raise
        print(f"warning: {error}", file=sys.stderr)
    saved = (live["time"], live["status"]) if live else saved
    report |= saved[1] if saved else {}
    plan = Plan.model_validate(cycle.plan) if cycle else None
    zone = (plan and datetime.fromisoformat(plan.steps[0].start).tzinfo) or datetime.now().astimezone().tzinfo
    assert zone is not None
    if saved and not live and report["state"] == "running":
        if is_claimed is False:
            report["state"] = "not running"
        elif time.time() - saved[0] > _SILENT_AFTER:
            report["state"] = "not responding"
    report["time"] = iso(saved[0], zone) if saved else None
    report["alarms"] = [{"key": a.key, "message": a.message, "since": iso(a.raised, zone)} for a in alarms]
    if live:
        report["alarms"] = live["alarms"]
    if as_json:
        print_json(report)
    else:
        print(
            f"{report['site']}: {report['state']}"
            + (f", in {report['mode']} mode, as of {report['time']}" if saved else "")
        )
        if report["state"] == "running":
            for driver in report.get("drivers", {}).values():
                print(f"Link     {driver['peer']}, {'connected' if driver['connected'] else 'NOT connected'}")
            print(f"Control  {report.get('ladder', '').replace('_', ' ')}")
            if report.get("power_kw") is not None:
                print(f"Meter    {report['power_kw']:.1f} kW")
            for asset, cause in report.get("held", {}).items():
                print(f"Held     {asset}: {cause}")
        for override in report.get("overrides", ()):
            print(
                "Override {id}: {0} {action} until {until}, by {by}".format(
                    override["asset"] or "site", **override
                )
            )
        if cycle and plan:
            print(f"Plan     {cycle.id}, made at {iso(cycle.time, zone)} ({', '.join(cycle.reasons)})")
            print_summary(plan)
        for alarm in report["alarms"]:
            print(f"ALARM    {alarm['message']} (since {alarm['since']})")
    raise typer.Exit(0 if report["state"] == "running" else 1)


def replay(
    number: Annotated[str, typer.Argument(metavar="CYCLE", help="A cycle's number, or 'last'.")],
    site_name: OptionalSite = None,
    history: Database = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Plan a recorded cycle again, from the site file and the inputs that it had."""
    from ehms.cli.plan_view import print_plan
    from ehms.domain.snapshot import Snapshot
    from ehms.planning.options import Options
    from ehms.planning.plan import Plan
    from ehms.planning.worker import Worker
    from ehms.site.loading import recorded_site

    with read_history(site_name, history, overrides) as records, Worker() as worker:
        last = records.last_cycle()
        known = last is not None and number.isdecimal() and int(number) <= last.id
        cycle = last if number == "last" else records.cycle(int(number)) if known else None
        if cycle is None:
            raise InputError(
                f"there is no cycle '{number}'; " + (f"the last is {last.id}" if last else "none is recorded")
            )
        site = recorded_site(records.site(cycle.site_revision))
        again = worker.plan(site, Snapshot.from_json(cycle.snapshot), Options(**cycle.options))
    then = Plan.model_validate(cycle.plan) if cycle.plan else None
    same = then is not None and [s.setpoints for s in then.steps] == [s.setpoints for s in again.steps]
    if as_json:
        print_json(
            {**again.to_json(), "cycle": cycle.id, "recorded_cost": then.cost if then else None, "same": same}
        )
        return
    print_plan(site, again)
    recorded = f"cost {then.cost:,.2f} {then.currency}" if then else f"gave no plan: {cycle.error}"
    verdict = "are the same" if same else "differ"
    print(f"Cycle {cycle.id} ({', '.join(cycle.reasons)}) {recorded}; the setpoints {verdict}.")
