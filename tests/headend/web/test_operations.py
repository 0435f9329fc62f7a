# ruff: noqa: F811
import csv
import html
import io
import re
from dataclasses import replace

import pytest

from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import homes, records, tokens
from rrvq_headend.reports.policy import Policy
from support.databases import database_url  # noqa: F401
from support.troubled_homes import (
    CLIP,
    FORMULA,
    MARKUP,
    OUTAGE,
    SHARED,
    add_operations,
    fill,
    second,
)

NORTH = "label=region%3Dnorth"


def ask(server, route):
    return server.get(f"api/v1/{route}").raise_for_status().json()


def table(server, address):
    answer = server.get(address).raise_for_status()
    assert answer.headers["content-disposition"].startswith("attachment")
    return list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))


def column(rows, name):
    return [row[name] for row in rows]


def links(text, pattern):
    return [html.unescape(it) for it in re.findall(rf'href="\./({pattern}[^"]*)"', text)]


def acknowledged(server):
    return {it["id"]: it["acknowledged_by"] for it in ask(server, "alarms")["alarms"]}


def test_channels_are_listed_worst_first_by_their_records(served, database_url, stored):
    end, letters = (
        stored.end,
        dict(zip(".sbuda", map(ChannelState, (3, 1, 2, 4, 5, 6)), strict=True)),
    )
    endings = {
        "fade": "b" * 9,
        "hurt": "d" + "." * 59,
        "healed": "a" + "." * 60,
        "frozen": "s" * 10,
        "black": "b" * 10,
        "doubt": "u" * 10,
    }
    with served(database_url, clock=lambda: end) as server:
        assert ask(server, "channels")["channels"] == []
        fill(server.store, end)
        add_operations(server.store, end)
        written = {
            name: {at: letters[it] for at, it in enumerate("." + text, end - len(text) - 1)}
            for name, text in endings.items()
        }
        records.write(server.store.database, written | {"away": {end - 99: ChannelState.ABSENT}})
        found = ask(server, "channels")["channels"]
        assert [(it["channel"], it["state"], it["feeds"]) for it in found] == [
            (FORMULA, "down", 0),
            ("black", "black", 0),
            ("frozen", "frozen", 0),
            ("hurt", "damaged", 0),
            ("one", "whole", 3),
            ("doubt", "unsure", 0),
            ("fade", "whole", 0),
            ("healed", "whole", 0),
            ("two", "not_recorded", 2),
            ("away", "not_recorded", 0),
        ]
        assert (found[0]["down_s"], found[4]["black_s"], found[4]["whole_s"]) == (20, 4, 296)
        for route in ("", "channel?channel=fade", "channel?channel=two", "alarm?id=3", "alarms"):
            server.get(route).raise_for_status()
        server.page.prepare(Policy(alarms={"mute": [{"channels": ["frozen"]}]}))()
        assert column(ask(server, "channels?search=frozen")["channels"], "state") == ["whole"]


def test_a_channels_homes_and_record_are_counted_on_one_axis(room):
    page = "channel?channel=one&format=csv"
    rows = table(room, page)
    assert [[it[name] for name in ("receiver", "errored_s", "no_signal_s")] for it in rows] == [
        ["outage", str(len(OUTAGE) + len(SHARED)), str(len(OUTAGE))],
        ["lossy", "9", "0"],
        [MARKUP, "4", "0"],
    ]
    assert column(rows, "measured_s") == ["300"] * 3
    steps = table(room, f"{page}&table=timeline")
    assert len(steps) == 150
    assert [at for at, it in enumerate(steps) if it["black_s"] == "2"] == [5, 6]
    assert [at for at, it in enumerate(steps) if it["homes_errored"] == "3"] == [100, 101]
    assert [at for at, it in enumerate(steps) if it["homes_no_signal"] == "1"] == [*range(50, 65)]
    groups = table(room, f"{page}&group=region")
    assert [(it["value"], it["homes"], it["errored_s"]) for it in groups] == [
        ("north", "2", "43"),
        (f"'{FORMULA}", "1", "4"),
    ]
    assert column(table(room, f"{page}&{NORTH}&search=LOS"), "receiver") == ["lossy"]


@pytest.mark.parametrize(
    ("query", "found"),
    [
        (NORTH, {"lossy", "outage"}),
        (f"{NORTH}&label=Region%3D", {"lossy", "outage", "blind"}),
        ("search=NORT", {"lossy", "outage"}),
        ("search=two", {"good", "blind"}),
        (f"{NORTH}&state=errored", {"lossy"}),
        (f"{NORTH}&channel=two", set()),
    ],
)
def test_homes_are_found_by_name_channel_and_label(room, query, found):
    assert set(column(table(room, f"homes?format=csv&{query}"), "receiver")) == found


def test_labels_filter_and_group_the_other_lists(room):
    assert ask(room, f"fleet?{NORTH}")["total"] == 2
    assert column(ask(room, "alarms?search=north&last=1h")["alarms"], "id") == [3, 1]
    assert column(ask(room, "alarms?search=is down")["alarms"], "id") == [2]
    assert [ask(room, f"incidents?label=region%3D{it}")["total"] for it in ("north", "")] == [5, 0]
    assert column(ask(room, f"report?{NORTH}")["rows"], "receiver") == ["lossy", "outage"]
    (north, *others) = table(room, "homes?format=csv&group=region")
    assert (north["value"], north["feeds"], north["feeds_errored"]) == ("north", "2", "1")
    assert len(others) == 3
    groups = table(room, "report?group=region&download=groups")
    assert groups == table(room, "api/v1/report?group=region&format=csv") and len(groups) == 4


def test_a_retired_home_is_shown_only_to_those_who_ask(room, stored):
    homes.apply(room.store.database, [homes.Change("lossy", terms={"retired": stored.end - 5})])
    for query, shown in (("", False), ("contract=any", True), ("search=lossy", True)):
        assert ("lossy" in column(table(room, f"homes?format=csv&{query}"), "receiver")) == shown
    assert "Show 1 more" in room.get("").text
    assert column(ask(room, "fleet?search=lossy")["rows"], "in_contract") == [False]


def test_a_home_that_waits_for_its_turn_is_not_silent(room, stored):
    for name, ago_s in (("waiting", 120), ("late", 140)):
        turn = replace(second(".", stored.end - ago_s), metrics={BETWEEN_TURNS: 100})
        room.store.save(name, "turns", [turn])
    rows = ask(room, "fleet?channel=turns")["rows"]
    assert [(it["receiver"], it["state"]) for it in rows] == [
        ("late", "silent"),
        ("waiting", "clean"),
    ]


def test_every_table_has_a_csv_and_names_stay_text(room):
    incident = links(room.get("home?receiver=lossy&channel=one").text, r"incident\?")[1]
    pages = [
        *("", "alarms?last=1h", "alarm?id=3", "channels", "homes", "homes?group=region"),
        *("channel?channel=one", "channel?channel=one&group=region", "channel?channel=%3D1%2B1"),
        *("home?receiver=outage&channel=one", "incidents", incident, "report?group=region"),
    ]
    cells = set()
    for page in pages:
        text = room.get(page).raise_for_status().text
        assert "<img src=x" not in text
        files = links(text, r'[^"]*(?:format=csv|download=groups)')
        # A report's verdicts, seconds and worst homes are the rows of one file.
        assert len(files) >= min(text.count("<table"), 3), page
        for rows in (table(room, each) for each in files):
            assert rows, page
            cells |= {cell for row in rows for cell in (*row, *row.values())}
    assert {MARKUP, f"'{FORMULA}"} <= cells
    assert not [cell for cell in cells if cell.startswith("=")]


def test_an_alarm_leads_to_its_incident_and_its_evidence(room):
    page = room.get("alarm?id=1").text
    (incident,), (clip,) = links(page, r"incident\?"), links(page, "api/v1/evidence")
    saved = room.get(clip)
    assert saved.content == CLIP and saved.headers["content-type"] == "video/mp2t"
    assert saved.headers["content-disposition"].endswith('-outage-one.ts"')
    found = ask(room, incident)
    assert (found["cause"], column(found["clips"], "url")) == ("no_signal", [f"./{clip}"])
    assert room.get(found["picture"]["url"]).content.startswith(b"\xff\xd8")
    assert not links(room.get("alarm?id=3").text, "api/v1/evidence")


def test_acknowledging_needs_the_login_and_keeps_the_first_name(served, own_db, stored):
    with served(own_db, require_tokens=True) as server:
        add_operations(server.store, stored.end)
        post = server.client.post
        assert post("acknowledge", data={"id": 2}).status_code == 401
        for name, ids in (("ann", "id=2"), ("bob", "id=2&id=3")):
            token = tokens.issue(server.store, name, tokens.Role.VIEWER)
            server.client.headers["Authorization"] = f"Bearer {token}"
            assert post("api/v1/acknowledge?id=3&id=77").status_code == 404
            post(f"api/v1/acknowledge?{ids}").raise_for_status()
        assert acknowledged(server) == {2: "ann", 3: "bob"}


def test_without_a_login_only_this_machines_own_page_acknowledges(room):
    own = room.url.rstrip("/")
    for headers, status in (
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        # Another port of this machine.
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        # Another site's name, pointed at this machine.
        ({"Host": "other.invalid", "Sec-Fetch-Site": "same-origin"}, 421),
        ({"X-Forwarded-For": "127.0.0.1", "Sec-Fetch-Site": "same-origin"}, 403),
    ):
        for route in ("acknowledge", "api/v1/acknowledge?id=2"):
            assert room.client.post(route, data={"id": 2}, headers=headers).status_code == status
    assert room.get("acknowledge?id=2").status_code == 405
    for form in ({}, {"id": "two"}):
        assert room.client.post("acknowledge", data=form).status_code == 400
    assert acknowledged(room) == {2: None, 3: None}

    form = {"id": 2, "back": "//localhost:1/"}
    answer = room.client.post("acknowledge", data=form, headers={"Origin": own})
    assert (answer.status_code, answer.headers["location"]) == (303, "./")
    assert list(acknowledged(room).items()) == [(3, None), (2, "localhost")]


@pytest.mark.parametrize(("use", "status"), [("document", 200), ("image", 403), ("empty", 403)])
def test_another_site_may_only_link_to_a_page(old, use, status):
    headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": use}
    assert old.get("report", headers=headers).status_code == status
