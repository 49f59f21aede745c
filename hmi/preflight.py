"""What must hold before the HMI listens. Quick to import: `hbw up` asks before it starts anything."""

import ssl
from typing import NoReturn

from attestation.errors import BadInput
from hmi.users import load_users
from warehouse.config.hmi import HmiConfig
from warehouse.site import Site


def check(site: Site) -> None:
    """Raises `BadInput` for a set-up that is unsafe or cannot work. Creates nothing."""
    settings = site.config.hmi
    if not load_users(site).users and settings.is_exposed:
        where = settings.names[0] if settings.names else settings.host
        raise BadInput(
            f"others could reach the page at {where}, and there is no login\n"
            f"Create one with `hbw user add NAME --role operator --state-dir {site.state_dir}`."
        )
    tls_context(settings)


def tls_context(settings: HmiConfig) -> ssl.SSLContext | None:
    if settings.tls_certificate is None:
        return None

    def no_passphrase() -> NoReturn:
        raise BadInput(f"{settings.tls_key} is encrypted; the HMI needs a key without a passphrase")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key, no_passphrase)
    except OSError as error:
        is_unreadable = isinstance(error, ssl.SSLError)
        cause = "they are not a certificate and its key in PEM form" if is_unreadable else error.strerror
        raise BadInput(
            f"cannot load {settings.tls_certificate} and {settings.tls_key}: {cause}\n"
            "Check hmi.tls_certificate and hmi.tls_key."
        ) from None
    return context
