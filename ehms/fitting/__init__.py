"""Power curves and material ratios from measurements, for `ehms fit`."""
