"""The [hmi] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from attestation.net.address import is_loopback
from warehouse.config.section import FilePath, Section

HostName = Annotated[str, Field(pattern=r"^[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?$")]


class HmiConfig(Section):
    # Any address but loopback needs a login: see `hbw user`.
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8080, ge=0, le=65535)
    # DNS names under which browsers reach the page, also through a proxy. Naming one needs a login.
    names: tuple[HostName, ...] = ()
    # PEM files. With both, the page and the API are served over TLS only.
    tls_certificate: FilePath | None = None
    tls_key: FilePath | None = None
    # How long a login on the page lasts.
    session_hours: float = Field(default=12.0, gt=0, le=8760)
    # From one client address, in bursts of up to five seconds' worth. The emergency stop is exempt.
    requests_per_second: float = Field(default=20.0, ge=1, le=10_000)
    # On the simulator, a simulated hand does each hand-over. Off, the operator confirms it.
    automatic_handover: bool = True

    @property
    def scheme(self) -> Literal["http", "https"]:
        return "https" if self.tls_certificate else "http"

    @property
    def is_exposed(self) -> bool:
        """Whether anyone but this machine's own users may reach the page."""
        return bool(self.names) or not is_loopback(self.host)

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ValueError("TLS needs both tls_certificate and tls_key")
        return self
