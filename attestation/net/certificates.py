"""Makes one warehouse's certificates: an authority of its own, and one certificate for each role."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from attestation.errors import BadInput
from attestation.net.tls import ROLES, certificate_name

# Machines in a lab often have a clock that is behind.
BACKDATING = timedelta(days=30)
_AUTHORITY = "hbw authority"


def create(folder: Path, days: int) -> datetime:
    """Returns when they expire. The authority's key is never stored, so nobody can add a certificate."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise BadInput(f"{folder} is not an empty folder; name a new one, so that no key in use is lost")
    expiry = datetime.now(UTC) + timedelta(days=days)
    authority = ec.generate_private_key(ec.SECP256R1())
    root = _draft(_AUTHORITY, authority, authority, expiry).add_extension(
        x509.BasicConstraints(True, 0), True
    )
    files = {"ca.crt": _signed(root, authority)}
    for role in ROLES:
        key = ec.generate_private_key(ec.SECP256R1())
        uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
        leaf = (
            _draft(role, key, authority, expiry)
            .add_extension(x509.BasicConstraints(False, None), True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(certificate_name(role))]), False)
            .add_extension(uses, False)
        )
        files[f"{role}.crt"] = _signed(leaf, authority)
        files[f"{role}.key"] = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        mode = 0o600 if name.endswith(".key") else 0o644
        with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
    return expiry


def _draft(
    subject: str, key: ec.EllipticCurvePrivateKey, authority: ec.EllipticCurvePrivateKey, expiry: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(_name(subject))
        .issuer_name(_name(_AUTHORITY))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - BACKDATING)
        .not_valid_after(expiry)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()), False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _signed(draft: x509.CertificateBuilder, authority: ec.EllipticCurvePrivateKey) -> bytes:
    return draft.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
