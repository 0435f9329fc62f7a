"""The headend's key and certificate: making a self-signed pair, and reading any pair."""

from __future__ import annotations

import ipaddress
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from rrvq_common.errors import RrvqError

# A box without a battery boots in 1970, and has to reach the headend to learn the time.
_VALID_FROM = datetime(1969, 12, 31, tzinfo=UTC)
_HOST_NAME = re.compile(r"(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


@dataclass(frozen=True)
class KeyPair:
    """A certificate chain and its private key, in PEM. The headend's own certificate is first."""

    chain: bytes
    key: bytes = field(repr=False)

    @classmethod
    def self_signed(cls, hosts: Sequence[str], days: int) -> KeyPair:
        key = ec.generate_private_key(ec.SECP256R1())
        serial = x509.random_serial_number()
        # A receiver's file may hold the old and the new certificate, which are found by subject.
        title = f"rrvq headend {serial % 2**32:08x}"
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])
        until = datetime.now(UTC) + timedelta(days)
        certificate = (
            x509.CertificateBuilder(subject, subject, key.public_key(), serial, _VALID_FROM, until)
            .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .sign(key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        private = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return cls(certificate.public_bytes(pem), private)

    @classmethod
    def read(cls, certificate: Path, key: Path) -> KeyPair:
        """The pair in these files, checked here since gRPC does not say what is wrong with one."""
        pair = cls(certificate.read_bytes(), key.read_bytes())
        try:
            own = x509.load_pem_x509_certificates(pair.chain)[0]
        except ValueError:
            raise RrvqError(f"{certificate} is not a certificate in PEM format") from None
        try:
            private = serialization.load_pem_private_key(pair.key, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise RrvqError(f"{key} is not a private key in PEM format with no password") from None
        if private.public_key() != own.public_key():
            raise RrvqError(f"the key {key} does not belong to the certificate {certificate}")
        if own.not_valid_after_utc < datetime.now(UTC):
            raise RrvqError(f"{certificate} expired on {own.not_valid_after_utc:%Y-%m-%d}")
        return pair

    def write(self, certificate: Path, key: Path) -> None:
        """Write both files or neither."""
        with ExitStack() as undo:
            for path, data, mode in ((key, self.key, 0o600), (certificate, self.chain, 0o644)):
                try:
                    # The key has its mode from its creation, so others can never read it.
                    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
                except FileExistsError:
                    raise RrvqError(f"{path} exists already, and is never overwritten") from None
                undo.callback(path.unlink)
                with open(descriptor, "wb") as file:
                    file.write(data)
            undo.pop_all()


def _general_name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    with suppress(UnicodeError):
        name = host.encode("idna").decode().lower()
        if _HOST_NAME.fullmatch(name):
            return x509.DNSName(name)
    raise RrvqError(f"{host!r} is not a host's name or address (leave any port out)")
