"""TLS sources: no server hears a word before its certificate is verified."""

import datetime
import gzip
import ipaddress
import re
import ssl
import subprocess
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.sources import live, url
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import Source, parse_source, with_choices
from support.guarded import eventually
from support.listening import assert_shows, digests, events_until
from support.processes import TIMEOUT_S, error_line, run_rrvq
from support.programs import require_program
from support.structures import coded, pictures_of

HEAD = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n"
END = "#EXT-X-ENDLIST\n"


def issue(path, names=(), issuer=None, days=1):
    """Write a certificate with its key. Without names it is an authority's."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={path.stem}")
    signer, signer_name = issuer or (key, subject)
    period = now - datetime.timedelta(2), now + datetime.timedelta(days)
    made = x509.CertificateBuilder(signer_name, subject, key.public_key(), 1, *period)
    authority = x509.BasicConstraints(ca=True, path_length=None)
    usage = x509.KeyUsage(*[True, False, False, False, False, not names, False, False, False])
    for extension, critical in (
        (x509.SubjectAlternativeName(names) if names else authority, True),
        (usage, True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
    ):
        made = made.add_extension(extension, critical)
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    path.write_bytes(made.sign(signer, hashes.SHA256()).public_bytes(pem))
    path.with_suffix(".key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return key, subject


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pems")
    ca, here = issue(folder / "ca.pem"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    issue(folder / "good.pem", [here], ca)
    issue(folder / "named.pem", [x509.DNSName("localhost")], ca)
    issue(folder / "expired.pem", [here], ca, days=-1)
    issue(folder / "stranger.pem", [here])
    return folder


class Pages(BaseHTTPRequestHandler):
    """A page that is text is a redirect. Ranges are served, but not under /whole."""

    def do_GET(self):
        self.server.heard.append(self.path)
        page, asked = self.server.pages.get(self.path), self.headers["Range"]
        if not isinstance(page, bytes):
            self.send_response(302 if page else 404)
            self.send_header("Location", page)
            return self.end_headers()
        start, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked).groups()
        if self.path.startswith("/whole"):
            self.send_response(200)
            if self.path.endswith("m3u8"):
                self.send_header("Content-Encoding", "gzip")
                page = gzip.compress(page)
        else:
            self.send_response(206)
            last = int(last or len(page) - 1)
            self.send_header("Content-Range", f"bytes {start}-{last}/{len(page)}")
            page = page[int(start) : last + 1]
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        return self.wfile.write(page)

    def log_message(self, *_):
        pass


class Rtsp(StreamRequestHandler):
    """Notes the first word, and redirects if it has somewhere to."""

    def handle(self):
        if line := self.rfile.readline():
            self.server.heard.append(line.split()[0])
            while self.rfile.readline().strip():
                pass
            if target := self.server.pages.get("*"):
                answer = f"RTSP/1.0 302 Moved\r\nCSeq: 1\r\nLocation: {target}\r\n\r\n"
                self.wfile.write(answer.encode())


class Server(ThreadingTCPServer):
    daemon_threads = True

    def finish_request(self, request, address):
        with suppress(OSError), ExitStack() as stack:
            self.calls += 1
            if self.pem:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(self.pem, self.pem.with_suffix(".key"))
                request = stack.enter_context(context.wrap_socket(request, server_side=True))
            super().finish_request(request, address)


@pytest.fixture
def serve(pems, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(url, "RETRY_S", 0.05)
    monkeypatch.setattr(live, "SILENT_AFTER_S", 0.2)
    monkeypatch.setattr(live, "_EXPLAIN_AFTER_S", 0)

    def start(certificate=None, scheme="http"):
        server = stack.enter_context(Server(("127.0.0.1", 0), Pages if scheme == "http" else Rtsp))
        server.pem = certificate and pems / f"{certificate}.pem"
        server.pages, server.heard, server.calls = {"/a.ts": coded("sliced")}, [], 0
        server.url = f"{scheme}{'s' * bool(certificate)}://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        stack.callback(server.shutdown)
        return server

    with ExitStack() as stack:
        yield start


@pytest.fixture
def ca(pems):
    return f"#ca={pems}/ca.pem"


def read(source):
    with open_video(source) as video:
        return digests(events_until(video, lambda _: False) if video.live else video)


def whole():
    return digests(pictures_of(coded("sliced")))


@pytest.mark.parametrize(("scheme", "choice"), [("http", ""), ("http", "&live"), ("rtsp", "")])
@pytest.mark.parametrize(
    ("certificate", "host", "cause"),
    [
        ("stranger", "127.0.0.1", "self.signed"),
        ("expired", "127.0.0.1", "expired"),
        ("named", "127.0.0.1", "IP address mismatch"),
        ("good", "localhost", "Hostname mismatch"),
    ],
)
def test_a_bad_certificate_is_named_and_hears_nothing(
    serve, ca, scheme, choice, certificate, host, cause
):
    server = serve(certificate, scheme)
    with pytest.raises(RrvqError, match=f"certificate of {host} .*{cause}") as raised:
        read(f"{server.url.replace('127.0.0.1', f'me:secret@{host}')}/a.ts{ca}{choice}")
    assert server.heard == [] and "secret" not in str(raised.value)


@pytest.mark.parametrize("way", ["ca", "name", "own", "system", "insecure"])
def test_the_ways_to_trust_a_server(serve, pems, ca, monkeypatch, way):
    certificate, host, choice = {
        "ca": ("good", "127.0.0.1", ca),
        "name": ("named", "localhost", ca),
        "own": ("stranger", "127.0.0.1", f"#ca={pems}/stranger.pem"),
        "system": ("good", "127.0.0.1", ""),
        "insecure": ("expired", "localhost", "#insecure"),
    }[way]
    if way == "system":
        monkeypatch.setenv("SSL_CERT_FILE", str(pems / "ca.pem"))
    web, camera = serve(certificate), serve(certificate, "rtsp")
    assert read(f"{web.url.replace('127.0.0.1', host)}/a.ts{choice}") == whole()
    with open_video(f"{camera.url.replace('127.0.0.1', host)}/a{choice}"):
        eventually(lambda: b"OPTIONS" in camera.heard)


@pytest.mark.parametrize("first", [None, "good"])
@pytest.mark.parametrize(
    "page",
    [
        "{}/a.ts",
        f"{HEAD}#EXTINF:1,\n{{}}/a.ts\n{END}",
        f"{HEAD}#EXTINF:1,\nmoved.ts\n{END}",
        HEAD + "#EXTINF:1,\na.ts\n" * 12 + "#EXTINF:1,\n{}/a.ts\n" + END,
        f'{HEAD}#EXT-X-KEY:METHOD=AES-128,URI="{{}}/key"\n#EXTINF:1,\na.ts\n{END}',
        f'{HEAD}#EXT-X-MAP:URI="{{}}/a.ts"\n#EXTINF:1,\na.ts\n{END}',
        "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{}/b.m3u8\n",
    ],
    ids=["redirect", "segment", "moved segment", "late segment", "key", "map", "variant"],
)
def test_every_server_that_a_source_leads_to_is_verified(serve, ca, first, page):
    server, other = serve(first), serve("stranger")
    page = page.format(other.url)
    server.pages["/go"] = page.encode() if page.startswith("#") else page
    server.pages["/moved.ts"] = f"{other.url}/a.ts"
    with pytest.raises(RrvqError, match="certificate"):
        read(f"{server.url}/go{ca}")
    assert other.calls and other.heard == []


@pytest.mark.parametrize("first", [None, "good"])
def test_an_rtsp_redirect_is_verified(serve, ca, first):
    camera, bad, good = (serve(each, "rtsp") for each in (first, "stranger", "named"))
    camera.pages["*"] = f"{bad.url}/a"
    with open_video(f"{camera.url}/a{ca}"):
        eventually(lambda: bad.calls > 1)
        camera.pages["*"] = f"{good.url.replace('127.0.0.1', 'localhost')}/a"
        eventually(lambda: good.heard)
    assert bad.heard == []


@pytest.mark.parametrize("scheme", ["http", "rtsp"])
def test_a_reconnection_is_verified_and_a_running_source_outlasts_a_refusal(
    serve, pems, ca, caplog, scheme
):
    server = serve("good", scheme)
    with open_video(f"{server.url}/none{ca}&live") as video:
        eventually(lambda: server.heard)
        server.pem = pems / "expired.pem"
        events_until(video, lambda _: "has expired" in caplog.text)
        heard, calls = len(server.heard), server.calls
        eventually(lambda: server.calls > calls + 2)
        assert len(server.heard) == heard
        server.pem = pems / "good.pem"
        eventually(lambda: len(server.heard) > heard)


@pytest.mark.parametrize(
    "options",
    [
        "-hls_key_info_file info",
        "-hls_flags single_file",
        "-hls_segment_type fmp4",
        "-hls_segment_type fmp4 -hls_flags single_file",
    ],
)
@pytest.mark.parametrize("folder", ["/ranged", "/whole"])
def test_ffmpegs_playlists_are_read_through_a_redirect(serve, ca, tmp_path, options, folder):
    (tmp_path / "key").write_bytes(bytes(range(16)))
    (tmp_path / "info").write_text("key\nkey\n")
    command = f"-v error -i - -c copy -hls_time 0.2 -hls_playlist_type vod {options} b.m3u8"
    command = [require_program("ffmpeg"), *command.split()]
    subprocess.run(command, input=coded("sliced"), cwd=tmp_path, check=True, timeout=TIMEOUT_S)
    assert (tmp_path / "b.m3u8").read_text().count("#EXTINF") > 1
    server, other = serve(), serve("good")
    other.pages = {f"{folder}/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    server.pages["/top"] = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nb.m3u8\n"
    server.pages["/b.m3u8"] = f"{other.url}{folder}/b.m3u8"
    assert read(f"{server.url}/top{ca}") == read(f"{server.url}/b.m3u8{ca}") == whole()


def test_a_missing_segment_is_skipped_and_no_file_is_read(serve, tmp_path):
    (tmp_path / "own.ts").write_bytes(coded("sliced"))
    server, names = serve(), ("a.ts", "none.ts", "a.ts")
    entries = "".join(f"#EXTINF:1,\n{name}\n" for name in names)
    server.pages["/b.m3u8"] = f"{HEAD}{entries}{END}".encode()
    assert read(f"{server.url}/b.m3u8") == 2 * whole()
    server.pages["/b.m3u8"] = f"{HEAD}#EXTINF:1,\nnone.ts\n{END}".encode()
    with pytest.raises(RrvqError, match="404"):
        read(f"{server.url}/b.m3u8")
    server.pages["/b.m3u8"] = f"{HEAD}#EXTINF:1,\nfile://{tmp_path}/own.ts\n{END}".encode()
    with pytest.raises(RrvqError, match="names a local file"):
        read(f"{server.url}/b.m3u8")


def test_a_live_playlist_is_loaded_again(serve, ca):
    server = serve("good")
    server.pages["/b.m3u8"] = f"{HEAD}#EXTINF:0.1,\na.ts\n".encode()
    with open_video(f"{server.url}/b.m3u8{ca}") as video:
        assert_shows(video, coded("sliced"))
        server.pages["/b.m3u8"] += b"#EXTINF:1,\nc.ts\n"
        eventually(lambda: "/c.ts" in server.heard)


def test_an_mp4_with_its_index_at_the_end_is_read_by_ranges(serve, ca, tmp_path):
    command = "-v error -f lavfi -i testsrc2=d=1 -c:v mpeg4 -q:v 1 -g 1 a.mp4"
    subprocess.run([require_program("ffmpeg"), *command.split()], cwd=tmp_path, check=True)
    server = serve("good")
    server.pages["/a.mp4"] = (tmp_path / "a.mp4").read_bytes()
    assert read(f"{server.url}/a.mp4{ca}") == read(str(tmp_path / "a.mp4"))
    assert len(server.heard) > 2


def test_the_commands_take_a_ca_or_opt_out(serve, pems, tmp_path):
    source = f"{serve('good').url}/a.ts"
    assert "#ca=FILE" in error_line("receiver", source, cwd=tmp_path)
    run_rrvq("receiver", source, "--source-insecure", cwd=tmp_path)
    run_rrvq("compare", source, source, "--source-ca", pems / "ca.pem")


def test_a_channels_ca_is_found_beside_the_settings_file(serve, tmp_path):
    (tmp_path / "a.toml").write_text(f'[headend.channels]\none = "{serve("good").url}/a#ca=x.pem"')
    assert f"CA file {tmp_path}/x.pem" in error_line(
        "headend", "--config", tmp_path / "a.toml", "--db", f"sqlite:///{tmp_path}/a.db"
    )


@pytest.mark.parametrize(("name", "cause"), [("none.pem", "No such file"), ("ca.key", "PEM")])
def test_an_unusable_ca_file_is_named(serve, pems, name, cause):
    with pytest.raises(RrvqError, match=f"{name}.*{cause}"):
        open_video(f"{serve('good', 'rtsp').url}/a#ca={pems / name}")


@given(st.text(min_size=1))
def test_any_path_of_a_ca_survives_as_a_choice(path):
    text = with_choices("https://host/a#live", ca=path, insecure=True)
    assert parse_source(text) == Source("https://host/a", live=True, ca=path, insecure=True)
