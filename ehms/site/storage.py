"""Where a site's service keeps its files. The commands find them without building the site."""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from ehms.sitefile.operation import HistorySpec

# The shipped unit gives the site in /etc/ehms/NAME the state directory NAME in here.
_UNIT_STATE = Path("/var/lib/ehms")


@dataclass(frozen=True)
class Storage:
    site_name: str
    spec: HistorySpec
    folder: Path
    """That of the site file."""

    @property
    def is_url(self) -> bool:
        return "://" in self.spec.database

    @property
    def database(self) -> str:
        """The history's path or URL. It may hold a password, so never show it."""
        location, password = self.spec.database, self.spec.password
        if not self.is_url:
            return str(self.state_folder / Path(location).expanduser())
        if password:
            return location.replace("@", f":{quote(password.reveal(self.folder), safe='')}@", 1)
        return location

    @property
    def state_folder(self) -> Path:
        """Where the service writes: systemd's state directory, or else beside the site file."""
        return Path(os.environ.get("STATE_DIRECTORY") or self.folder)

    @property
    def spool(self) -> Path:
        return (
            self.state_folder / f"{self.site_name}.spool" if self.is_url else Path(f"{self.database}.spool")
        )

    @property
    def socket(self) -> Path:
        """Where the service listens for the commands. Each history has its own."""
        if not self.is_url:
            return Path(f"{self.database}.sock")
        address = self.spec.database.partition("?")[0].rpartition("@")[2]  # without any password
        return self.state_folder / f"{self.site_name}-{zlib.crc32(address.encode()):08x}.sock"

    @property
    def sockets(self) -> list[Path]:
        """Where a command looks for the service. It does not share the service's STATE_DIRECTORY."""
        under_systemd = _UNIT_STATE / self.folder.absolute().name / self.socket.name
        is_this_site = self.is_url and self.folder.absolute().parent == Path("/etc/ehms")
        return [self.socket, under_systemd] if is_this_site else [self.socket]
