"""Reading users' tables and time series. What is ambiguous is refused, never guessed."""

from ehms.series.files.reader import SeriesFile, read_series

__all__ = ["SeriesFile", "read_series"]
