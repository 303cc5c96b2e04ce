"""The building blocks from which each part of the site file is declared."""
