"""Written times as instants: the zone that applies, and both clock changes."""

import math
import re
from collections import defaultdict
from datetime import date, datetime, tzinfo
from itertools import pairwise

from ehms.series.clock import Instant, find_zone, local
from ehms.series.files.headers import words
from ehms.series.files.hints import option
from ehms.series.files.table import Column
from ehms.series.files.times.stamps import read_offset

_ZONE_NAME = re.compile("(ce|ee|we)s?t|mes?z|[ecmp][sdp]t|ae[sd]t|[bijk]st")
# The names that stand for one clock, summer time included.
_MEANT = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("wet", "west"), "Europe/Lisbon"),
    **dict.fromkeys(("ept", "edt"), "America/New_York"),
    **dict.fromkeys(("cpt", "cdt"), "America/Chicago"),
    **dict.fromkeys(("mpt", "mdt"), "America/Denver"),
    **dict.fromkeys(("ppt", "pdt"), "America/Los_Angeles"),
    **{"jst": "Asia/Tokyo", "kst": "Asia/Seoul"},
}
_ADD_OFFSET = "add the offset to the times, such as +01:00"


def zone_of(
    column: Column,
    stamps: list[datetime],
    given: tzinfo | None,
    published: tzinfo | None,
    site: tzinfo | None,
) -> tzinfo | None:
    """The zone of stamps without an offset, if there are any."""
    naive = [row for row, stamp in enumerate(stamps) if stamp.tzinfo is None]
    if not naive:
        return None
    ask = f"give {option('timezone')}"
    if stated := re.search(r"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?|UTC|GMT", column.name, re.IGNORECASE):
        try:
            return read_offset(stated[0])
        except ValueError:
            raise column.error(naive[0], f"is under a header with no valid offset; {_ADD_OFFSET}") from None
    if place := re.search(r"(?:Africa|America|Asia|Australia|Europe|Pacific)/[\w/]+", column.name):
        return find_zone(place[0])
    names = set(filter(_ZONE_NAME.fullmatch, words(column.name)))
    if meant := {_MEANT[name] for name in names if name in _MEANT}:
        # "CET" alone is also written for a clock that never changes, which only the user can know.
        return given if given and _fits(given, names, stamps, naive) else find_zone(min(meant))
    if (zone := given or published) or (site and (not names or _fits(site, names, stamps, naive))):
        return zone or site
    cause = (
        f"may be in another zone than {site}, by its header"
        if site
        else "has no offset, and the file no zone"
    )
    raise column.error(naive[0], f"{cause}; {ask}")


def _fits(zone: tzinfo, names: set[str], stamps: list[datetime], rows: list[int]) -> bool:
    abbreviations = {(zone.tzname(stamps[row]) or "").lower() for row in rows}
    return abbreviations <= names or (len(names) == 1 and all(name[:1] in "+-" for name in abbreviations))


def start_instants(column: Column, stamps: list[datetime], zone: tzinfo) -> list[Instant]:
    """NaN for a time that the clocks skip. The order of the rows settles one that they repeat."""
    instants = []
    repeated: dict[date, list[int]] = defaultdict(list)
    for row, stamp in enumerate(stamps):
        first, second = _folds(stamp, zone)
        instants.append(first if first <= second else math.nan)
        if first < second:
            repeated[stamp.date()].append(row)
    direction = _direction(instants, list(repeated.values())) if repeated else 0
    for rows in repeated.values():
        rows = rows[:: direction or 1]
        turns = [i for i in range(1, len(rows)) if stamps[rows[i]] <= stamps[rows[i - 1]]]
        if not direction or len(turns) != 1:
            cause = f"occurs twice in {zone}, because the clocks go back, and the rows do not show which"
            raise column.error(rows[0], f"{cause} is meant; {_ADD_OFFSET}")
        for row in rows[turns[0] :]:
            instants[row] = _folds(stamps[row], zone)[1]
    return instants


def end_instant(stamp: datetime, start: Instant, zone: tzinfo, starts: set[Instant]) -> Instant:
    """The first instant after `start` that an end can mean; NaN if there is none."""
    first, second = _folds(stamp, zone)
    if first > second:  # Of the skipped times, only the moment of the change can end an interval.
        return first if local(first - 1, zone).utcoffset() != local(first, zone).utcoffset() else math.nan
    meanings = [first, second]
    began = local(start, zone)
    if stamp.tzinfo is None and began.utcoffset() != began.replace(fold=1).utcoffset():
        # The first "02:00 to 03:00" of the autumn night ends where the second begins.
        on_old_clock = start + (stamp - began.replace(tzinfo=None)).total_seconds()
        meanings += [on_old_clock] if on_old_clock in starts else []
    return min((moment for moment in meanings if moment > start), default=math.nan)


def _folds(stamp: datetime, zone: tzinfo) -> tuple[Instant, Instant]:
    if stamp.tzinfo:
        return (moment := stamp.timestamp()), moment
    return stamp.replace(tzinfo=zone).timestamp(), stamp.replace(tzinfo=zone, fold=1).timestamp()


def _direction(instants: list[Instant], repeated: list[list[int]]) -> int:
    """1 if the rows run forward in time, -1 if backward, else 0. A repeated hour counts as one moment."""
    merged = {row: instants[rows[0]] for rows in repeated for row in rows}
    moments = [merged.get(row, moment) for row, moment in enumerate(instants) if not math.isnan(moment)]
    moves = {1 if before < after else -1 for before, after in pairwise(moments) if before != after}
    return moves.pop() if len(moves) == 1 else 0
