"""Which TLS servers a source may speak to, for our own client and for FFmpeg's."""

from __future__ import annotations

import os
import socket
import ssl
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import urlsplit

from rrvq_common.errors import RrvqError

# The protocols that hand FFmpeg's TLS options on to their connections, with their usual ports.
_TLS_PORTS = {"rtsps": 322, "rtmps": 443, "tls": 443}
# An RTSP server may redirect to rtsps.
_VERIFYING = (*_TLS_PORTS, "rtsp")
_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
)
_HANDSHAKE_S = 5


class Untrusted(RrvqError):
    """A server's certificate was refused, and nothing was sent to it."""

    def __init__(self, host: str | None, error: ssl.SSLCertVerificationError) -> None:
        super().__init__(
            f"the certificate of {host} is refused: {error.verify_message.rstrip('.')}. "
            "Name its CA with #ca=FILE after the URL, or opt out with #insecure"
        )


@dataclass(frozen=True)
class Trust:
    """Whom to trust: the authorities in `ca`, or else anyone if `insecure`, or the system's."""

    ca: str | None = None
    insecure: bool = False

    @property
    def _verifies(self) -> bool:
        return bool(self.ca) or not self.insecure

    @cached_property
    def context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except ssl.SSLError:
            raise RrvqError(f"the CA file {self.ca} holds no certificate in PEM form") from None
        except OSError as error:
            raise RrvqError(f"cannot read the CA file {self.ca}: {error.strerror}") from None
        # As in FFmpeg, the file may hold an intermediate authority or the server's own certificate.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if not self._verifies:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context

    def ffmpeg_options(self, scheme: str | None) -> dict[str, str]:
        """The options with which FFmpeg verifies every TLS connection of a URL, or makes none.

        It checks names and addresses by itself. `verifyhost` would hold a redirect to the old name.
        """
        if not self._verifies:
            return {"tls_verify": "0"}
        if scheme not in _VERIFYING:
            return {"protocol_blacklist": "tls"}
        # PyAV's GnuTLS looks for roots only in /etc/pki/tls/cert.pem, which Debian does not have.
        bundles = (ssl.get_default_verify_paths().cafile, *_BUNDLES)
        roots = self.ca or next((each for each in bundles if each and os.path.isfile(each)), None)
        return {"tls_verify": "1"} | ({"ca_file": roots} if roots else {})

    def refusal_of(self, url: str) -> Untrusted | None:
        """What is wrong with a server's certificate. FFmpeg says only "Input/output error"."""
        try:
            parts = urlsplit(url)
            if parts.scheme in _TLS_PORTS and parts.hostname and self._verifies:
                address = parts.hostname, parts.port or _TLS_PORTS[parts.scheme]
                with socket.create_connection(address, _HANDSHAKE_S) as plain:
                    self.context.wrap_socket(plain, server_hostname=parts.hostname).close()
        except ssl.SSLCertVerificationError as error:
            return Untrusted(parts.hostname, error)
        except (OSError, ValueError):
            pass
        return None
