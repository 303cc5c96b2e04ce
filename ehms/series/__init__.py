"""Time: grids, calendars, series of intervals, and the files they come in."""
