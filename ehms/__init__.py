"""ehms, an Energy Hub Management System."""
