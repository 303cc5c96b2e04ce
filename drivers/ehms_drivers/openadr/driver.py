import threading

from ehms.errors import InputError
from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Outbound, Report
from ehms_drivers.openadr.desk import Desk
from ehms_drivers.openadr.settings import OpenAdrSettings
from ehms_drivers.openadr.ven3 import Ven3


class OpenAdrDriver(Driver):
    settings_type = OpenAdrSettings
    settings: OpenAdrSettings

    def __init__(self, settings: OpenAdrSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._desk, self._stopping, self._thread = (
            Desk(settings, context),
            threading.Event(),
            threading.Thread(),
        )
        if settings.version == "2.0b":
            try:
                from ehms_drivers.openadr.ven2 import Ven2
            except ImportError:
                raise InputError("OpenADR 2.0b needs openleadr; install ehms[openadr]") from None
        self._ven = Ven2(self._desk) if settings.version == "2.0b" else Ven3(self._desk)

    @property
    def connected(self) -> bool:
        return self._ven.connected or (self.context.listens_only and self.settings.version == "2.0b")

    @property
    def peer(self) -> str:
        return self.settings.url + " (not tried)" * (
            self.context.listens_only and self.settings.version == "2.0b"
        )

    def start(self) -> None:
        if self.context.listens_only and self.settings.version == "2.0b":
            return  # a 2.0b client cannot only listen: it must register, and answer events
        if not self._thread.is_alive() and not self._stopping.is_set():
            self._thread = threading.Thread(
                target=self._ven.run, args=(self._stopping,), name="ehms-openadr", daemon=True
            )
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(2)

    def send(self, message: Outbound) -> bool:
        return isinstance(message, Report) and self._desk.hear(message)
