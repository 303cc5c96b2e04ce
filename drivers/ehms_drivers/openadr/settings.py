from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ehms.errors import InputError
from ehms.spec.base import Spec, SpecError
from ehms.spec.fields import PositiveSeconds, not_negative
from ehms.spec.secret import Secret
from ehms_drivers.tls import TlsSettings


def _level(written: Any) -> Any:
    return written if written in ("critical_peak", "nothing") else not_negative(written).to("kW")


def _version(written: Any) -> Any:
    return {"3": "3.0", "3.0.1": "3.0", "3.1.0": "3.1"}.get(str(written), str(written))


class OpenAdrSettings(Spec):
    """The link to a utility's OpenADR server."""

    version: Annotated[
        Literal["2.0b", "3.0", "3.1"], BeforeValidator(_version, json_schema_input_type=str | float)
    ]
    url: Annotated[str, Field(pattern="^https?://[^@?]+$")]
    ven_name: str
    levels: dict[Literal["1", "2", "3"], Annotated[float | str, BeforeValidator(_level)]] = Field(
        default_factory=dict
    )
    """What each SIMPLE level means: a limit such as '300 kW', 'critical_peak' or 'nothing'."""
    tls: TlsSettings = TlsSettings()
    ven_id: str | None = None
    """Version 2.0b: the id of this VEN, if the utility has given one."""
    vtn_fingerprint: str | None = None
    """Version 2.0b: the fingerprint of the certificate with which the server signs."""
    client_id: str | None = None
    """Version 3: the OAuth client id. With `client_secret`, it obtains the access token."""
    client_secret: Secret | None = None
    token_url: Annotated[str, Field(pattern="^https?://")] | None = None
    """Version 3: where to get the token. Default: the URL that a 3.1 server names, or `url`/auth/token."""
    program: str | None = None
    """Version 3: the id of the one programme to follow. Default: all."""
    targets: list[str] = Field(default_factory=list)
    """Version 3: the targets that mean this site, besides its `ven_name`."""
    every: PositiveSeconds = 60.0
    """Version 3: how often events are fetched. Default: 1 min."""

    @model_validator(mode="after")
    def _fits_the_version(self) -> Self:
        third = {"client_id", "client_secret", "token_url", "program", "targets", "every"}
        for key in self.model_fields_set & (
            third if self.version == "2.0b" else {"ven_id", "vtn_fingerprint"}
        ):
            raise SpecError(f"has no meaning in version {self.version}", key)
        if (self.client_id is None) != (self.client_secret is None):
            raise InputError("give 'client_id' and 'client_secret' together")
        return self
