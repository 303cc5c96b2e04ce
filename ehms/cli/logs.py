"""The service's log: lines for people, or one JSON object per line for collectors."""

import json
import logging
from datetime import UTC, datetime


class _AsJson(logging.Formatter):
    def __init__(self, site: str) -> None:
        super().__init__()
        self.site = site

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "site": self.site,
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        return json.dumps(
            {**entry, "traceback": self.formatException(record.exc_info)} if record.exc_info else entry
        )


def log_to_stderr(site: str, as_json: bool = False, level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_AsJson(site) if as_json else plain)
    logging.basicConfig(handlers=[handler])
    for package in ("ehms", "ehms_drivers"):
        logging.getLogger(package).setLevel(level)
