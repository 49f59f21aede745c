"""The broker's address, login and TLS settings, checked once at the start."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import why
from attestation.textfile import read_text
from warehouse.config.factory import PASSWORD_VARIABLE, FactoryConfig

MAX_PASSWORD_FILE_BYTES = 4096


@dataclass(frozen=True)
class Login:
    address: TcpAddress
    username: str | None
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, config: FactoryConfig) -> Self:
        if config.broker is None:
            raise BadInput("no broker is configured; set broker under [factory]")
        return cls(parse_host_and_port(config.broker), config.username, _password(config), _tls(config))


def _password(config: FactoryConfig) -> bytes | None:
    if config.password_file:
        return _only_line(config.password_file).encode()
    return os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None


def _only_line(path: Path) -> str:
    password = read_text(path, MAX_PASSWORD_FILE_BYTES).rstrip("\n")
    if not password or "\n" in password:
        raise BadInput(f"{path} must hold the broker's password on one line, and nothing else")
    return password


def _tls(config: FactoryConfig) -> ssl.SSLContext | None:
    if not config.tls:
        return None
    reading = config.ca_file
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if reading := config.cert_file:
            # Without a password OpenSSL would prompt for one, and a service would hang.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as error:
        raise BadInput(f"cannot use {reading} for TLS to the broker: {why(error)}") from None
    return context
