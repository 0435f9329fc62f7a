"""Fetching over HTTP: faults, limits, and who gets to hear a secret."""

import base64
import gzip
import hashlib
import logging
import re
import threading
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive import loader, presentation
from rrvq_common.sources.adaptive.model import Fault
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source, with_choices
from support.origins import broken_off, playlist, serving
from support.processes import TIMEOUT_S, error_line

KEY, DATA = bytes(range(16)), bytes(range(250)) * 4


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with serving({"top": playlist("a"), "a": DATA}) as server:
        yield server


def fetch_all(source, give_up=None):
    with closing(presentation.open_presentation(parse_source(source))) as opened:
        return [opened.fetch(each, give_up) for each in opened.listing(opened.best).segments]


def test_segments_are_timed_and_share_a_connection(server):
    server.pages["top"] = playlist("a", "#EXT-X-BYTERANGE:10@5", "a", "a")
    found = fetch_all(f"{server.url}/top")
    assert [each.data for each in found] == [DATA, DATA[5:15], DATA]
    assert all(0 < each.first_byte_s <= each.elapsed_s and not each.fault for each in found)
    assert found[0].throughput_kbps == pytest.approx(8 / found[0].elapsed_s)
    assert len({address for *_, address in server.heard}) == 1


@pytest.mark.parametrize(
    ("tag", "page", "fault", "cause"),
    [
        ("#", 503, Fault.MISSING, "503"),
        ("#", "a", Fault.MISSING, "more than 10 times"),
        ("#", "file:///a", Fault.MISSING, "redirects to file:"),
        ("#", broken_off(DATA), Fault.SHORT, "broken off"),
        ("#EXT-X-BYTERANGE:2000@0", DATA, Fault.SHORT, "before its declared length"),
        ("#", DATA * 3, Fault.DAMAGED, "limit"),
        (
            "#",
            lambda asked: asked.answer(200, gzip.compress(DATA * 99), Content_Encoding="gzip"),
            Fault.DAMAGED,
            "limit",
        ),
        ("#EXT-X-GAP", DATA, Fault.GAP, "gap"),
        ('#EXT-X-MAP:URI="a"', DATA, Fault.DAMAGED, "initialisation segment: .*neither MP4"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="none"', DATA, Fault.MISSING, "key: .*404"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="a"', DATA, Fault.DAMAGED, "key: it has 1000 bytes"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="key"', DATA, Fault.DAMAGED, "does not decrypt"),
    ],
    ids=range(12),
)
def test_a_fault_is_named(server, monkeypatch, tag, page, fault, cause):
    monkeypatch.setattr(presentation, "LARGEST_SEGMENT_BYTES", 2500)
    server.pages |= {"top": playlist(tag, "a"), "a": page, "key": KEY}
    (found,) = fetch_all(f"{server.url}/top")
    assert found.fault is fault and re.search(cause, found.problem)


def test_a_playlist_has_a_limit(server, monkeypatch):
    monkeypatch.setattr(loader, "LARGEST_PLAYLIST_BYTES", 1 << 19)
    server.pages["top"] += b"#" * (1 << 20)
    with pytest.raises(RrvqError, match=r"limit of 0\.5 MiB"):
        open_video(f"{server.url}/top")


@pytest.mark.parametrize("link", ["key", f"data:;base64,{base64.b64encode(KEY).decode()}"])
def test_segments_are_decrypted_with_one_request_for_the_key(server, link):
    for number in (0, 1):
        cipher = Cipher(algorithms.AES(KEY), modes.CBC(number.to_bytes(16)))
        server.pages[f"s{number}"] = cipher.encryptor().update(DATA + b"\x08" * 8)
    tag = f'#EXT-X-KEY:METHOD=AES-128,URI="{link}"'
    server.pages |= {"top": playlist(tag, "s0", "s1"), "key": KEY}
    assert [each.data for each in fetch_all(f"{server.url}/top")] == [DATA, DATA]
    assert sum(path == "/key" for path, *_ in server.heard) == (link == "key")


@pytest.mark.parametrize("way", ["give up", "close"])
def test_a_fetch_from_a_silent_server_can_be_stopped(server, way):
    over = threading.Event()
    server.pages["a"] = lambda asked: (
        asked.answer(200, DATA, Content_Length=5000) or over.wait(TIMEOUT_S) and None  # noqa: RUF021
    )
    opened = presentation.open_presentation(parse_source(f"{server.url}/top"))

    def give_up(progress):
        if progress[1:] != (1000, 5000):
            return False
        return way == "give up" or opened.close()

    found = opened.fetch(opened.listing(opened.best).first(), give_up)
    over.set()
    opened.close()
    assert (found.fault, found.data) == (Fault.LATE, DATA)


def test_secrets_stay_with_the_sources_own_server(server, caplog):
    def locked(page):
        def answer(asked):
            if asked.headers["Authorization"] != "Basic " + base64.b64encode(b"me:pw").decode():
                return asked.answer(401, WWW_Authenticate='Basic realm="tv"')
            return page if asked.path.endswith("?token=secret") else 403

        return answer

    caplog.set_level(logging.INFO)
    with serving({"a": locked(DATA), "back": f"{server.url}/a"}) as other:
        links = "a", "away", f"{other.url}/a", f"{other.url}/back"
        server.pages = {
            "top": locked(playlist(*links)),
            "a": locked(DATA),
            "away": f"{other.url}/a",
        }
        source = server.url.replace("//", "//me:pw@") + "/top?token=secret"
        found = fetch_all(with_choices(source, headers=(("X-Key", "a, secret&#"),)))
    assert [each.fault for each in found] == [None, Fault.MISSING, Fault.MISSING, None]
    assert {headers["X-Key"] for _, headers, _ in server.heard} == {"a, secret&#"}
    assert len(other.heard) == 3
    assert not re.search("secret|Authorization", "".join(f"{p}{h}" for p, h, _ in other.heard))
    assert "secret" not in f"{caplog.text}{found}"


def test_a_digest_challenge_and_a_cookie_are_answered(server):
    def md5(text):
        return hashlib.md5(text.encode()).hexdigest()

    def locked(asked):
        proof = md5(f"{md5('me:tv:pw')}:7:{md5('GET:/top')}")
        if proof in asked.headers.get("Authorization", ""):
            return asked.answer(200, playlist("a"), Set_Cookie="b=2")
        return asked.answer(401, WWW_Authenticate='Digest realm="tv", nonce="7"')

    server.pages["top"] = locked
    fetch_all(server.url.replace("//", "//me:pw@") + "/top#header=Cookie:a=1")
    assert server.heard[-1][1]["Cookie"] == "a=1; b=2"


def test_a_proxy_is_asked_in_the_servers_place(server, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", server.url)
    with serving() as origin:
        # A proxy is given the whole URL, of which the server drops the first letter.
        server.pages = {f"{origin.url[1:]}/{name}": page for name, page in server.pages.items()}
        assert fetch_all(f"{origin.url}/top")[0].data == DATA and not origin.heard


def test_a_header_after_the_source_overrides_the_option_of_its_name():
    source = parse_source("http://h/a#header=A:%201&header=C: 3", headers=(("a", "0"), ("B", "2")))
    assert source.headers == (("B", "2"), ("A", "1"), ("C", "3")) and source.name == "http://h/a"


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("secret", "NAME: VALUE"),
        ("A:secret%0D%0AB:c", "one line"),
        ("A:secret,more", "%2C"),
        ("Range:secret", "sets it itself"),
    ],
)
def test_a_bad_header_is_refused_unquoted(choice, cause):
    with pytest.raises(RrvqError, match=cause) as raised:
        parse_source(f"http://h/a#header={choice}")
    assert "secret" not in str(raised.value)


def test_a_receiver_takes_headers_from_its_settings(server, tmp_path):
    (tmp_path / "a.toml").write_text('[receiver]\nsource_headers = ["X-Key: a,secret", "B:2"]')
    line = error_line("receiver", f"{server.url}/none", "--config", "a.toml", cwd=tmp_path)
    assert "404" in line and "secret" not in line
    assert [(each["X-Key"], each["B"]) for _, each, _ in server.heard] == [("a,secret", "2")]
