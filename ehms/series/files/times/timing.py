"""From the time columns of a table to the start and end of each row."""

import math
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise

from ehms.errors import InputError
from ehms.series.clock import HOUR, Instant
from ehms.series.files.hints import Hints, Stamps, option
from ehms.series.files.layout import Layout, names_starts
from ehms.series.files.table import Column
from ehms.series.files.times.periods import numbered
from ehms.series.files.times.spacing import implied_ends
from ehms.series.files.times.stamps import read_stamps
from ehms.series.files.times.zones import end_instant, start_instants, zone_of

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Timing:
    column: Column
    zone: tzinfo | None
    """The zone in which times without an offset were read. None if all times have an offset."""
    stamps: Stamps
    starts: list[Instant]
    """NaN for a time that the clocks skip."""
    ends: list[Instant]


def time_rows(layout: Layout, hints: Hints, zones: tuple[tzinfo | None, tzinfo | None]) -> Timing:
    """`zones` are that of the publisher and that of the site, for a file that gives none."""
    column = layout.starts or layout.ends
    assert column is not None
    if layout.counters:
        named = Column(
            column.path, "", f"{column.name} {layout.counters[0].name}", column.cells, column.lines
        )
        day_zone = zone_of(named, read_stamps(column, order=hints.date_order), hints.timezone, *zones) or UTC
        column, seconds = numbered(column, layout.counters, day_zone, hints)
        starts = start_instants(column, read_stamps(column), day_zone)
        return Timing(column, day_zone, "start", starts, [start + seconds for start in starts])
    stamps = read_stamps(column, order=hints.date_order)
    zone = zone_of(column, stamps, hints.timezone, *zones)
    if layout.starts and layout.ends:
        starts = start_instants(column, stamps, zone or UTC)
        closing = read_stamps(layout.ends, order=hints.date_order)
        end_zone = zone_of(layout.ends, closing, hints.timezone, zone or zones[0], zones[1])
        return Timing(
            column, zone, "start", starts, _stated_ends(layout.ends, stamps, closing, starts, end_zone or UTC)
        )
    closed = _with_closing_midnights(stamps)
    if (hints.stamps or ("end" if layout.ends else _evident(column, stamps, closed))) == "end":
        return Timing(column, zone, "end", *_from_ends(column, closed, zone or UTC))
    starts = start_instants(column, stamps, zone or UTC)
    if len(rows := _rows(starts)) == 1 < len(starts):  # all rows have one time; the caller reports that
        return Timing(column, zone, "start", starts, starts)
    ends = implied_ends(column, rows, stamps[-1].tzinfo or zone or UTC)
    return Timing(column, zone, "start", starts, [ends.get(start, math.nan) for start in starts])


def _rows(moments: list[Instant]) -> dict[Instant, int]:
    return {moment: row for row, moment in reversed(list(enumerate(moments))) if not math.isnan(moment)}


def _with_closing_midnights(stamps: list[datetime]) -> list[datetime]:
    """A 00:00 that comes after the evening of its own date means 24:00."""
    clocks, closed = [stamp.replace(tzinfo=None) for stamp in stamps], list(stamps)
    steps = Counter(after - before for before, after in pairwise(clocks) if after != before)
    step = steps.most_common(1)[0][0] if steps else _DAY
    way = 1 if step > timedelta() else -1
    for row, clock in enumerate(clocks) if abs(step) <= timedelta(hours=1) else ():
        if (
            clock.time() == time()
            and 0 <= row - way < len(clocks)
            and clocks[row - way] + abs(step) == clock + _DAY
        ):
            closed[row] += _DAY
    return closed


def _evident(column: Column, stamps: list[datetime], closed: list[datetime]) -> Stamps:
    """Infers whether a single column of times holds starts or ends, when no hint says so."""
    ask = f"give {option('stamps', 'start|end')}"
    written_late = [
        row for row, cell in enumerate(column.cells) if stamps[row].time() == time() and "24:00" in cell
    ]
    if names_starts(column) and written_late:
        raise column.error(written_late[0], f"is the end of a day, in a column of starts; {ask}")
    if names_starts(column) or (len(stamps) < 3 and not written_late):
        return "start"
    clocks = sorted({stamp.replace(tzinfo=None) for stamp in closed})
    first, second, last = clocks[0], clocks[:2][-1], clocks[-1]
    if (written_late or closed != stamps) and first.time() != time():
        return "end"
    if written_late or last.time() == (first - (second - first)).time() == time() != first.time():
        cause = "may be the end of an interval, since the times run up to midnight"
        raise column.error(
            stamps.index(min(stamps, key=lambda stamp: stamp.replace(tzinfo=None))), f"{cause}; {ask}"
        )
    return "start"


def _from_ends(column: Column, stamps: list[datetime], zone: tzinfo) -> tuple[list[Instant], list[Instant]]:
    try:
        ends = start_instants(column, stamps, zone)
    except InputError:
        ends = [math.nan]
    if any(map(math.isnan, ends)):
        # Around a change of the clocks, these ends are written on the clock that their interval began on.
        clocks = sorted({stamp.replace(tzinfo=None) for stamp in stamps})
        step = min((after - before for before, after in pairwise(clocks)), default=timedelta(hours=1))
        starts = start_instants(column, [stamp - step for stamp in stamps], zone)
        return starts, [start + step.total_seconds() for start in starts]
    if min((b - a for a, b in pairwise(sorted(set(ends)))), default=0) > 22 * HOUR:
        raise column.error(0, f"ends a day, or names it; give {option('stamps', 'start')} or both ends")
    mirrored = implied_ends(column, _rows([-end for end in ends]), zone)
    return [-mirrored[-end] for end in ends], ends


def _stated_ends(
    column: Column, opening: list[datetime], closing: list[datetime], starts: list[Instant], zone: tzinfo
) -> list[Instant]:
    known, ends = set(starts), []
    for row, (start, stamp) in enumerate(zip(starts, closing, strict=True)):
        end = start if math.isnan(start) else end_instant(stamp, start, zone, known)
        for day in (opening[row], opening[row] + _DAY) if math.isnan(end) and not math.isnan(start) else ():
            # The time of day is right and the date is not: "23:00 - 00:00", or a slip when the clocks change.
            mended = end_instant(stamp.replace(day.year, day.month, day.day), start, zone, known)
            if (
                math.isnan(end)
                and mended > start
                and (mended in known or stamp.time() == time() != opening[row].time())
            ):
                end = mended
        if math.isnan(end) and not math.isnan(start):
            raise column.error(row, "is not a time after the start of its interval; correct it")
        # An end such as 00:14 or 00:14:59 is the last moment inside.
        ends.append(
            end + 300 - (end - start) % 300 if (end - start) % 300 in (240, 299) and end not in known else end
        )
    return ends
