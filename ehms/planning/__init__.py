"""From a site and a snapshot to a verified plan."""
