"""Plans for generated plants, measured against HiGHS alone on the same matrices."""
