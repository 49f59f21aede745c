"""Mutual TLS. A certificate names one role, and each end of a link accepts only the roles it expects."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from attestation.errors import BadInput

ROLES = ("attestor", "controller", "driver", "hmi", "operator", "sim")


def certificate_name(role: str) -> str:
    """The DNS name in a role's certificate. `.invalid` never resolves, so no public CA signs it."""
    return f"{role}.hbw.invalid"


def peer_role(certificate: dict[str, Any] | None) -> str | None:
    names = [name for kind, name in (certificate or {}).get("subjectAltName", ()) if kind == "DNS"]
    return next((role for role in ROLES if names == [certificate_name(role)]), None)


@dataclass(frozen=True)
class Credentials:
    """A folder with `ca.crt`, `ROLE.crt` and `ROLE.key`, as `hbw certs` writes it."""

    folder: Path
    role: str

    def context(self, *, server: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(self.folder / "ca.crt")
            context.load_cert_chain(self.folder / f"{self.role}.crt", self.folder / f"{self.role}.key")
        except OSError as error:
            raise BadInput(
                f"cannot load ca.crt, {self.role}.crt and {self.role}.key from {self.folder}: "
                f"{error.strerror}\nCreate them with `hbw certs`."
            ) from None
        return context
