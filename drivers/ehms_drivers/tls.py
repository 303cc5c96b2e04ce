"""The settings of TLS, which drivers share. The other end's certificate and name are always checked."""

import ssl
from pathlib import Path

from ehms.spec.base import Spec, SpecError
from ehms.spec.secret import Secret, located


class TlsSettings(Spec):
    ca: str | None = None
    """A PEM file of the authorities to trust. Default: the system's."""
    certificate: str | None = None
    """A PEM file of our own certificate, if the other end asks for one."""
    key: str | None = None
    """A PEM file of its key. Default: it is in the certificate's file."""
    key_password: Secret | None = None

    def context(self, folder: Path) -> ssl.SSLContext:
        reading = "ca"
        try:
            context = ssl.create_default_context(cafile=self.ca and located(self.ca, folder))
            if self.certificate:
                reading, key = "certificate", self.key and located(self.key, folder)
                # Without a password, OpenSSL would ask for one on the terminal.
                password = self.key_password.reveal(folder) if self.key_password else ""
                context.load_cert_chain(located(self.certificate, folder), key, password)
        except OSError as error:
            raise SpecError(f"cannot be loaded: {error.strerror or error}", reading) from None
        return context
