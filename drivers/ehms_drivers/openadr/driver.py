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
        self._desk = Desk(settings, context)
        self._stopping = threading.Event()
        self._thread = threading.Thread()
        # A 2.0b client cannot only listen: it must register, and answer events.
        self._not_tried = context.listens_only and settings.version == "2.0b"
        if settings.version == "2.0b":
            try:
                from ehms_drivers.openadr.ven2 import Ven2
            except ImportError:
                raise InputError("OpenADR 2.0b needs openleadr; install ehms[openadr]") from None
        self._ven = Ven2(self._desk) if settings.version == "2.0b" else Ven3(self._desk)

    @property
    def connected(self) -> bool:
        return self._ven.connected or self._not_tried

    @property
    def peer(self) -> str:
        return f"{self.settings.url} (not tried)" if self._not_tried else self.settings.url

    def start(self) -> None:
        if not (self._not_tried or self._thread.is_alive() or self._stopping.is_set()):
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
