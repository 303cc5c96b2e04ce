"""The sites and the days of prices on which the benchmarks run."""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from ehms.series.clock import HOUR, iso, parse_time
from ehms.series.files import Hints, read_series
from ehms.series.grid import TimeGrid
from ehms.site.loading import load_site

GERMANY = ("prices/smard_de_2024_hour.csv", "Deutschland/Luxemburg")
# Two extreme German days: prices fall to -135 EUR/MWh on the first, and reach 936 on the second.
OTHER_DAYS = {"negative": "2024-05-12T00:00+02:00", "spiky": "2024-12-12T00:00+01:00"}
START = "2026-07-01T00:00"


@dataclass(frozen=True)
class Case:
    example: str
    prices: str | None
    """The price file of the reference case, under days/. None if the site's tariff sets the prices."""
    textbook: tuple[str, int, str]
    """The textbook model to compare with: its module, its step in minutes, and its variant."""
    changes: tuple[str, ...] = ()
    hard: bool = False
    """Whether ehms gets a time limit, of a tenth of the textbook's, and is also timed in closed loop."""

    @property
    def days(self) -> list[str]:
        return ["reference", *OTHER_DAYS] if self.prices else ["own tariff"]


ONTARIO, FLEX = "ontario_2011-10-12.csv", "germany_2020-08-08.csv"
# The other models hold the closing levels whatever that costs. ehms does so only where they are written.
MILL_FINALS = ("stores.water.final=90 kl", "stores.dried_wheat.final=10 t", "stores.skinless_wheat.final=3 t")
CASES = [
    Case("flour-mill", ONTARIO, ("flour_mill", 15, ""), MILL_FINALS),
    # The textbook cannot express the feeder.
    Case("pump-station", ONTARIO, ("pump_station", 15, ""), ("feeder=null",), hard=True),
    # The textbook's batches all end by hour 47.
    Case(
        "steel-mill", "pjm_comed_2014-03-20.csv", ("steel_mill", 60, ""), ("control.horizon=47 h",), hard=True
    ),
    Case("melt-shop", "melt_shop_day.csv", ("melt_shop", 15, "6"), hard=True),
    Case("tire-plant", None, ("tire_plant", 15, ""), hard=True),
    *(Case(f"flex-loads-{n}", FLEX, ("flex_loads", 60, str(n))) for n in (1, 2, 3)),
]


def write_prices(data: Path, file: str, day: str, site: str, folder: Path) -> Path:
    """Three days as a clean hourly file, from midnight on the site's clock. A short source is repeated."""
    if day in OTHER_DAYS:
        series = read_series(data / GERMANY[0], ZoneInfo("Europe/Berlin"), Hints(GERMANY[1])).series
        first = parse_time(OTHER_DAYS[day])
    else:
        series = read_series(data / "days" / file, None).series
        first = float(series.starts[0])
    zone = load_site(site).zone
    values = series.resample(TimeGrid.covering(first, HOUR, 72 * HOUR, zone))[0]
    start = parse_time(START, zone)
    path = folder / f"{Path(site).stem}-{day}.csv"
    path.write_text(
        "time,price\n" + "".join(f"{iso(start + n * HOUR, zone)},{v}\n" for n, v in enumerate(values))
    )
    return path
