"""The day-ahead error of the forecasts on public series, beside that of "same time last week".

python -m benchmarks.forecasts DATA_FOLDER
"""

import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ehms.series.clock import DAY, floor_to
from ehms.series.files import Hints, read_series
from ehms.series.forecast import QUARTER, forecast, wall_seconds
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series

SERIES = {
    "steel works": ("meters/uci_steel_daewoo_2018_15min.csv", "Asia/Seoul", "Usage_kWh"),
    "electroplating": ("meters/de_electroplating_15min_normalised.csv", "Europe/Berlin", None),
    "PV": ("meters/pv_nrel_serf_east_2016_15min.csv", "Etc/GMT+7", None),
    "prices, Spain 2020": ("prices/entsoe_csv_ES_2020_60min.csv", "Europe/Berlin", None),
    "prices, Ontario 2019": ("prices/ieso_PUB_PriceHOEPPredispOR_2019.csv", "Etc/GMT+5", "HOEP"),
}


def errors(folder: Path, name: str) -> dict[str, tuple[float, float]]:
    """MAE and RMSE as shares of the mean, of a forecast at each midnight from the eighth day on."""
    file, zone_name, column = SERIES[name]
    zone = ZoneInfo(zone_name)
    series = read_series(folder / file, zone, Hints(column)).series
    rows: list[Array] = []
    for noon in np.arange(floor_to(series.starts[0], DAY, zone) + 8.5 * DAY, series.ends[-1] - DAY, DAY):
        grid = TimeGrid.covering(floor_to(noon, DAY, zone), QUARTER, DAY, zone)
        past = series.until(grid.start)
        week_ago = grid.starts - 7 * DAY
        week_ago += wall_seconds(grid.starts, zone) - wall_seconds(week_ago, zone) - 7 * DAY
        ours: Series = forecast(past, grid.start, grid.end, zone)
        rows.append(np.array([series.means(grid), ours.means(grid), past.at(week_ago)]))
    table = np.hstack(rows)
    actual, *guesses = table[:, ~np.isnan(table).any(axis=0)]
    return {
        method: (
            np.abs(guess - actual).mean() / actual.mean(),
            np.mean((guess - actual) ** 2) ** 0.5 / actual.mean(),
        )
        for method, guess in zip(("ehms", "last week"), guesses, strict=True)
    }


if __name__ == "__main__":
    print("| series | MAE | last week's | RMSE | last week's |\n|---|---|---|---|---|")
    for name in SERIES:
        ours, naive = errors(Path(sys.argv[1]), name).values()
        print(f"| {name} | {ours[0]:.1%} | {naive[0]:.1%} | {ours[1]:.1%} | {naive[1]:.1%} |", flush=True)
