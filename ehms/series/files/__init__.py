"""Reading users' tables and time series. What is ambiguous is refused, never guessed."""

from ehms.series.files.formats.detection import open_table
from ehms.series.files.hints import Hints
from ehms.series.files.reader import SeriesFile, read_series

__all__ = ["Hints", "SeriesFile", "open_table", "read_series"]
