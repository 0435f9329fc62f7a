from contextlib import suppress
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common import notation, wire
from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.sources.udp.sockets import parse_address
from rrvq_common.storage.store import open_store


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "90": 90,
        "1e2": 100,
        "0,5": 0.5,
        "0,125": 0.125,
        "500ms": 0.5,
        "5m": 300,
        "5 Min": 300,
        "1,5h": 5400,
        "1h 30m": 5400,
        "01:30:05": 5405,
        "2d": 172_800,
    }.items(),
)
def test_lengths_of_time(text, seconds):
    assert notation.parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "m", "5x", "nan", "1h30", "5:00", "1,000", "1,000s", "1,2,3"])
def test_an_unclear_length_is_refused(text):
    with pytest.raises(RrvqError):
        notation.parse_duration(text)


def test_among_days_an_m_is_never_taken_for_minutes():
    assert [notation.parse_duration(text, 86_400) for text in ("3", "36h", "2w")] == [3, 1.5, 14]
    with pytest.raises(RrvqError, match="months or minutes"):
        notation.parse_duration("6m", 86_400)


@given(
    st.datetimes(), st.sampled_from("-/."), st.sampled_from("Tt "), st.sampled_from(["z", " UTC"])
)
def test_a_date_may_have_any_separator_and_no_padding(at, mark, gap, zone):
    text = f"{at.year:04}{mark}{at.month}{mark}{at.day}{gap}{at.time()}{zone}"
    assert notation.parse_moment(text) == at.replace(tzinfo=UTC)


@given(st.datetimes())
def test_iso_times_mean_what_they_do_to_python(at):
    for text in (at.isoformat(), at.date().isoformat(), at.date().isoformat().replace("-", "")):
        assert notation.parse_moment(text) == datetime.fromisoformat(text)


@pytest.mark.parametrize("text", ["01/02/2027", "21.12.2026", "2026/21/12", "26/12/21"])
def test_a_date_without_the_year_first_is_not_guessed(text):
    with pytest.raises(RrvqError, match="like 2027-01-31"):
        notation.parse_moment(text)


@given(st.text("0123456789.,:/-+ ehmsdTZ@[]²", max_size=24) | st.text())
def test_any_text_is_read_or_refused(text):
    for read in (notation.parse_number, notation.parse_duration, notation.parse_moment):
        with suppress(RrvqError):
            assert (value := read(text)) == value
    with suppress(RrvqError):
        assert 0 <= wire.split_address(wire.complete_address(text, "grpc", 7450))[1] < 65536


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("tv.example.net", "tv.example.net:7450"),
        ("GRPC://127.0.0.1:9/", "127.0.0.1:9"),
        ("grpc://[::1]", "[::1]:7450"),
        ("::1", "[::1]:7450"),
    ],
)
def test_an_address_gets_its_port_and_loses_its_scheme(text, address):
    assert wire.complete_address(text, "grpc", 7450) == address


@pytest.mark.parametrize(
    "text", ["7450", "::1:7450", "a:", "a/b", "grpcs://a", "grpc://u:secret@a"]
)
def test_an_unclear_address_is_refused(text):
    with pytest.raises(RrvqError, match="HOST:PORT") as raised:
        wire.complete_address(text, "grpc", 7450)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("name", ["a.db", "my results?.db", "./a:b@c.db", "~/a%20b.db"])
def test_a_plain_path_is_a_sqlite_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    with open_store(name):
        assert (tmp_path / name.removeprefix("~/")).is_file()


@pytest.mark.parametrize(
    "text", ["", "sqlite:a.db", "postgresql:/u:secret@h/d", "h:5432/d", "host=h password=secret"]
)
def test_a_broken_url_is_no_path(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RrvqError, match="URL is not valid") as raised:
        open_store(text)
    assert "secret" not in str(raised.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("239.1.1.1:1234", "; for a stream, write udp://239.1.1.1:1234"),
        ("@:1234#program=2", "; for a stream, write udp://@:1234"),
        ("[ff05::1]:1234", "; for a stream, write udp://[ff05::1]:1234"),
        ("rtp:/239.1.1.1:1234", "; for a stream, write rtp://239.1.1.1:1234"),
        ("film.ts", ""),
    ],
)
def test_an_address_without_its_scheme_is_told_what_to_add(text, advice):
    with pytest.raises(RrvqError) as raised:
        open_video(text)
    assert str(raised.value).endswith(f"no such file{advice}")


def test_ffmpegs_timeout_changes_nothing():
    url = "udp://239.1.1.1:1234"
    assert parse_address(f"{url}?timeout=5000000&fifo_size=9") == parse_address(url)


def test_a_source_cannot_contradict_itself():
    assert parse_source("a.ts#program=2&program=2", program=1).program == 2
    with pytest.raises(RrvqError, match="#program= is given twice"):
        parse_source("a.ts#program=1&program=2")
    with pytest.raises(RrvqError, match="iface is given twice"):
        parse_address("udp://@:1234?iface=a&iface=b")
