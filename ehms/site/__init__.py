"""The site file: reading it, checking it, and the site that it describes."""
