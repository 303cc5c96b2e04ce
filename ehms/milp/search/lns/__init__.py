"""Large neighbourhood search (LNS), which improves a solution by solving small problems around it."""
