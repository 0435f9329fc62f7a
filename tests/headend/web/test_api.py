# ruff: noqa: F811
import csv
import io
import json
from datetime import UTC, datetime

import numpy as np
import pytest
from click.testing import CliRunner

from rrvq_common.storage.retention import Retention
from rrvq_common.storage.stills import Still
from rrvq_common.storage.store import Upload
from rrvq_headend.channels.thumbnails import _jpeg
from rrvq_headend.commands.report import report
from support.databases import database_url  # noqa: F401
from support.troubled_homes import DAMAGE, DEAD_AIR, DEAD_LINE, MARKUP, OUTAGE, SHARED, fill, second

LOSSY = {"receiver": "lossy", "channel": "one"}


def iso(unix_s):
    return datetime.fromtimestamp(unix_s, UTC).isoformat()


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def ask(server, route, **query):
    return server.get(f"api/v1/{route}", params=query).raise_for_status().json()


def states(server, **query):
    return [(row["receiver"], row["state"]) for row in ask(server, "fleet", **query)["rows"]]


def test_the_fleet_is_worst_first_and_silence_is_never_good(
    served, database_url, stored, still_clock
):
    with served(database_url) as server:
        assert ask(server, "fleet")["total"] == 0
        fill(server.store, stored.end)
        server.store.save("dark", "two", [second(".", stored.end - 2)])
        for name, kind, ago_s in (("dark", "N", 1), ("gone", ".", 60), ("file", ".", -60)):
            server.store.save(name, "two", [second(kind, stored.end - ago_s)])
        assert states(server) == [
            ("dark", "no_signal"),
            ("lossy", "errored"),
            ("file", "silent"),
            ("gone", "silent"),
            ("blind", "no_reference"),
            *((name, "clean") for name in ("outage", MARKUP, "good")),
        ]
        (outage,) = ask(server, "fleet", search="OUT")["rows"]
        assert (outage["measured_s"], outage["errored_s"]) == (300, len(OUTAGE) + len(SHARED))
        assert (outage["cause"], unix(outage["end"])) == ("transmission", stored.end)
        page = ask(server, "fleet", channel="one", state="clean", limit=1, offset=1)
        assert (page["total"], page["states"]["errored"]) == (2, 1)
        assert [row["receiver"] for row in page["rows"]] == [MARKUP]

        still_clock.now_s += 100
        assert {state for _, state in states(server)} == {"silent"}
        assert ask(server, "fleet")["rows"][0]["last_state"] == "no_signal"


def test_the_fleet_looks_back_across_quarters_of_an_hour(served, own_db, stored):
    end = stored.end + 901
    with served(own_db) as server:
        kinds = {end - 901: "e", end - 900: "e", end - 2: "e", end - 1: "?"}
        server.store.save("edge", "x", [second(kind, at) for at, kind in kinds.items()])
        (row,) = ask(server, "fleet", channel="x")["rows"]
    assert (row["measured_s"], row["errored_s"], row["last_state"]) == (2, 2, "errored")


def test_dead_air_is_not_clean_and_a_new_home_is_not_down(upstream, still_clock):
    rows = ask(upstream, "fleet")["rows"]
    assert [(it["receiver"], it["state"], it["errored_s"], it["upstream_s"]) for it in rows] == [
        ("cut", "upstream", 20, 34),
        ("far", "upstream", 0, 19),
        ("near", "upstream", 0, 34),
        ("new", "never_started", 0, 0),
    ]
    assert states(upstream, state="never_started") == [("new", "never_started")]
    assert len(states(upstream, state="upstream")) == 3


def test_a_timeline_has_no_psnr_for_seconds_without_a_sound_reference(upstream):
    names = ("measured_s", "errored_s", "unestimated_s", "upstream_s", "psnr_db")
    buckets = ask(upstream, "timeline", receiver="cut", channel="live", buckets=15)["buckets"]
    assert [buckets[2][name] for name in names] == [20, 20, 20, 0, None]
    assert [buckets[-1][name] for name in names] == [20, 0, 0, 20, None]
    (new,) = ask(upstream, "timeline", receiver="new", channel="live", buckets=1)["buckets"]
    assert (new["no_reference_s"], new["measured_s"], new["missing_frames"]) == (300, 0, 0)


def test_incidents_say_their_origin_and_why_they_have_no_map(upstream, stored):
    found = ask(upstream, "incidents")["incidents"]
    assert [
        (unix(it["start"]) - stored.start, it["origin"], len(it["receivers"])) for it in found
    ] == [
        (DEAD_AIR.start, "upstream", 3),
        (DAMAGE.start, "upstream", 3),
        (DEAD_LINE.start, "delivery", 1),
    ]
    for listed, words in zip(found, ("settled from", "damaged too", "settled from"), strict=True):
        query = {"receiver": "cut", "channel": "live", "at": listed["start"]}
        whole = ask(upstream, "incident", **query)
        assert (whole["end"], whole["worst_map"], whole["worst_mse"]) == (listed["end"], None, None)
        assert whole["worst_settled"] == (words == "settled from")
        page = upstream.get("incident", params=query).text
        assert words in page
    assert "0, 25, 25" in page


def test_a_timeline_takes_any_period(old, stored):
    buckets = ask(old, "timeline", **LOSSY, buckets=3)["buckets"]
    assert [each["errored_s"] for each in buckets] == [4, 0, 5]
    assert buckets[0]["psnr_low_db"] < buckets[0]["psnr_db"] < buckets[0]["psnr_high_db"]
    assert (buckets[1]["psnr_db"], buckets[1]["measured_s"]) == (None, 100)
    (minute,) = ask(old, "timeline", **LOSSY, buckets=1, last="1m")["buckets"]
    assert (unix(minute["start"]), minute["rtp_lost"]) == (stored.end - 60, 3)
    (day,) = ask(old, "timeline", **LOSSY, buckets=1, **{"from": "2023-11-16", "to": "2023-11-17"})[
        "buckets"
    ]
    assert (day["start"], day["unmeasured_s"]) == ("2023-11-16T00:00:00+01:00", 86_400 - 300)


def test_incidents_are_ordered_filtered_and_paged(old, stored):
    def starts(**query):
        found = ask(old, "incidents", **query)
        return found["total"], [unix(each["start"]) - stored.start for each in found["incidents"]]

    assert starts() == (5, [290, 200, 100, 60, 20])
    assert starts(order="largest", limit=2, offset=1) == (5, [200, 20])
    assert starts(receiver="outage") == (2, [200, 100])
    assert starts(channel="two") == (0, [])
    assert ask(old, "incidents", order="largest")["incidents"] == ask(old, "report")["incidents"]


def test_an_incident_has_its_map_and_only_a_picture_that_fits(served, own_db, stored):
    with served(own_db) as server:
        query = {**LOSSY, "at": iso(stored.start + 60)}
        found, worst = ask(server, "incident", **query), second("e", stored.start + 60).worst_map
        levels = np.array(found["worst_map"]["mse"])
        assert levels == pytest.approx(worst.mse, rel=0.26)
        assert found["thumbnail"] is None
        for frame, width, shown in ((25, 352, True), (26, 352, False), (0, 704, False)):
            comment = Still(worst.frame + frame, 25, width, 288).comment
            jpeg = _jpeg(np.zeros((288, width), np.uint8), comment)
            server.store.save_thumbnail("one", stored.start + 60, jpeg)
            assert bool(ask(server, "incident", **query)["thumbnail"]) == shown
            assert ("<image" in server.get("incident", params=query).text) == shown

        server.store.expire(Retention(detail_days=1))
        assert ask(server, "incident", **query)["worst_map"] is None
        assert "No map is stored" in server.get("incident", params=query).text


def test_a_long_incident_is_found_whole_from_any_second(served, own_db, stored):
    with served(own_db) as server:
        bad = range(stored.end, stored.end + 1500, 5)
        server.store.save_many([Upload("long", "x", [second("e", at) for at in bad])])
        found = ask(server, "incident", receiver="long", channel="x", at=iso(bad[-1] - 1))
    assert (unix(found["start"]), unix(found["end"])) == (bad[0], bad[-1] + 1)


def test_the_report_and_its_downloads_are_those_of_the_command(old, stored):
    def command(kind):
        options = [f"--db={stored.db}", f"--policy={stored.policy}", f"--format={kind}"]
        return CliRunner().invoke(report, options, catch_exceptions=False).stdout

    assert ask(old, "report") == json.loads(command("json"))
    page, sheet = (old.get("api/v1/report", params={"format": kind}) for kind in ("html", "csv"))
    assert page.text == command("html").rstrip()
    assert page.headers["content-disposition"].startswith("attachment")
    rows = csv.reader(io.StringIO(sheet.content.decode("utf-8-sig")))
    assert list(rows) == list(csv.reader(io.StringIO(command("csv"))))


@pytest.mark.parametrize(
    ("address", "status", "words"),
    [
        ("report?from=soon", 400, "from: 'soon' is not a date"),
        ("report?from=2023-01-02&to=2023-01-01", 400, "must end after"),
        ("report?from=0001-01-01", 400, "calendar"),
        ("report?from=1000-01-01", 400, "100 years"),
        ("report?last=1y", 400, "like 15m"),
        ("report?last=1h&to=2023-01-01", 400, "either"),
        ("report?format=pdf", 400, "format:"),
        ("report?receiver=%00", 404, "no results for the receiver"),
        ("fleet?limit=0", 400, "limit:"),
        ("fleet?state=fine", 400, "state:"),
        ("timeline?receiver=lossy", 400, "both"),
        ("timeline?receiver=lossy&channel=one&from=2030-01-01", 404, "no results in that period"),
        ("incident?receiver=good&channel=two&at=2023-11-16", 404, "no incident"),
        ("incident?receiver=good&channel=two", 400, "at:"),
        ("nothing", 404, "Not Found"),
    ],
)
def test_a_wrong_call_gets_one_line(old, address, status, words):
    answer = old.get(f"api/v1/{address}")
    assert answer.status_code == status
    assert words in answer.json()["error"]


@pytest.mark.parametrize("route", ["", "home", "channel", "incidents", "report"])
@pytest.mark.parametrize(
    "query",
    [
        "last=15m&page=99",
        "from=2023-11-16T12:56:00&to=2023-11-16T12:56:01",
        "from=1950-01-01&to=2040-01-01",
        "from=2023-10-29&to=2023-10-30",
        "from=9999-12-01&to=9999-12-20",
        "from=&to=&start=1&route=x&zone=y",
    ],
)
def test_pages_show_odd_periods(old, route, query):
    assert old.get(f"{route}?receiver=lossy&channel=one&{query}").status_code == 200
