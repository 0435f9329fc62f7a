# ruff: noqa: F811
import re
import threading
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from rrvq_common.storage import tokens
from rrvq_common.storage.store import Upload
from rrvq_headend.web import questions, report_page
from support.browsers import browser, page  # noqa: F401
from support.troubled_homes import MARKUP, second


def shown(page, text):
    """Move the page's clock on, so that nobody waits for its next turn."""
    for _ in range(300):
        page.clock.run_for(2000)
        if page.get_by_text(text).first.is_visible():
            return True
        page.wait_for_timeout(100)
    return False


def fits(page):
    page.wait_for_load_state()
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("width", [1440, 390])
def test_from_the_fleet_to_an_incident_and_the_report(page, old, width):
    page.set_viewport_size({"width": width, "height": 900})
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(old.url)
    expect(page.get_by_text("No home is reporting now")).to_be_visible()
    expect(page.locator(".fleet .badge")).to_have_text(["silent"] * 5)
    assert fits(page)

    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("h1")).to_contain_text(MARKUP)
    expect(page.get_by_role("img", name="PSNR over time").locator(".interval")).to_have_count(2)
    assert fits(page) and not page.locator("img").count()

    page.locator(".incidents a").first.click()
    expect(page.locator("h1")).to_contain_text("3 of 3 homes at once")
    assert page.locator(".heat .band3").bounding_box()["width"] > 200
    assert fits(page)

    page.get_by_role("link", name="Incidents", exact=True).click()
    page.get_by_role("link", name="Largest first").click()
    expect(page.locator("tbody tr").first).to_contain_text("no signal")
    assert fits(page)

    page.get_by_role("link", name="SLA report").click()
    expect(page.get_by_text("54.90 EUR")).to_be_visible()
    assert fits(page)
    page.get_by_label("To", exact=True).fill("2023-11-16T12:56:10")
    page.get_by_role("button", name="Show").click()
    expect(page.get_by_text("12.48 EUR")).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    assert "12:56:10" in download.value.path().read_text()
    assert all(url.startswith(old.url) for url in requested)


@pytest.mark.parametrize("width", [1440, 390])
def test_upstream_trouble_stands_apart_on_every_page(page, upstream, still_clock, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(upstream.url)
    expect(page.locator(".fleet .badge")).to_have_text([*["upstream"] * 3, "never started"])
    expect(page.locator(".fleet rect.upstream")).to_have_count(6)
    assert fits(page)

    page.get_by_role("link", name="new", exact=True).click()
    expect(page.get_by_text("not in the contract yet")).to_be_visible()
    page.go_back()
    page.get_by_role("link", name="near").click()
    expect(page.get_by_role("img", name="Upstream seconds over time")).to_be_visible()
    expect(page.locator(".incidents .badge")).to_have_text(["upstream"] * 2)
    assert fits(page)

    page.locator(".incidents a").first.click()
    expect(page.locator("h1")).to_contain_text("No signal, upstream: 3 of 3 homes at once")
    assert fits(page)

    page.get_by_role("link", name="SLA report").click()
    expect(page.get_by_text("1 breached, 2 met, 1 never started")).to_be_visible()
    expect(page.locator(".origin")).to_contain_text(["Delivery", "Upstream"])
    assert fits(page)


def test_a_click_on_a_chart_zooms_in_and_then_opens_the_incident(page, old):
    page.goto(f"{old.url}home?receiver=outage&channel=one")
    for heading in ("in steps of 1 s", "No signal: outage"):
        page.locator("a > .tip", has_text="25 missing").or_(
            page.locator("a > .tip", has_text="50 missing")
        ).first.click()
        expect(page.get_by_text(heading).first).to_be_visible()


def test_the_fleet_follows_its_homes_and_says_when_its_server_is_lost(
    page, served, tmp_path, stored, still_clock
):
    db = f"sqlite:///{tmp_path}/new.db"
    page.clock.install()
    with ExitStack() as running:
        server = running.enter_context(served(db))
        page.goto(server.url)
        expect(page.get_by_text("No home has reported yet")).to_be_visible()
        page.get_by_label("Search").fill("half a wo")
        server.store.save("new", "one", [second(".", stored.end - 1)])
        assert shown(page, "Its last 10 s")
        expect(page.locator(".fleet .badge")).to_have_text("clean")
        expect(page.get_by_label("Search")).to_have_value("half a wo")

        running.close()
        assert shown(page, "The server does not answer")
        still_clock.now_s += 60
        running.enter_context(served(db, server.url.split("/")[2]))
        assert shown(page, "No home is reporting now")
        expect(page.get_by_role("alert")).to_be_hidden()
        expect(page.locator(".fleet .badge")).to_have_text("silent")


def test_a_large_fleet_is_paged_and_filtered(page, served, tmp_path, stored, still_clock):
    with served(f"sqlite:///{tmp_path}/large.db") as server:
        seconds = {kind: [second(kind, stored.end - 1)] for kind in ".e"}
        server.store.save_many(
            [Upload(f"home {n}", f"c{n % 2}", seconds[".e"[n == 99]]) for n in range(120)]
        )
        page.goto(server.url)
        expect(page.locator(".fleet tbody th").first).to_have_text("home 99")
        page.get_by_role("link", name="Next").click()
        expect(page.get_by_text("51 to 100 of 120")).to_be_visible()
        page.get_by_label(re.compile("^Channel")).select_option("c1")
        page.get_by_label("Search").fill("9")
        page.get_by_role("button", name="Filter").click()
        expect(page.locator(".fleet tbody tr")).to_have_count(16)
        page.get_by_role("link", name="errored").click()
        expect(page.locator(".fleet tbody th")).to_have_text(["home 99"])


def test_logging_in_leads_back_and_revoking_ends_it(page, served, own_db):
    page.clock.install()
    with served(own_db, require_tokens=True) as server:
        page.goto(f"{server.url}incidents?order=largest")
        page.get_by_label("token").fill(tokens.issue(server.store, MARKUP, tokens.Role.VIEWER))
        page.get_by_role("button", name="Log in").click()
        expect(page.locator("tbody tr").first).to_contain_text("no signal")
        assert page.evaluate("document.cookie") == ""
        tokens.revoke(server.store, MARKUP)
        assert shown(page, "A viewer's token")


def test_the_html_report_stands_alone_and_fits_a4(page, old, tmp_path):
    path = tmp_path / "report.html"
    path.write_bytes(old.get("api/v1/report?format=html").content)
    page.goto(path.as_uri())
    assert not page.locator("script, link, img, a").count()
    expect(page.locator(".verdicts tbody tr").first).to_contain_text(
        re.compile(r"outage.*breached.*✕ 90\.000%.*49\.90", re.DOTALL)
    )
    expect(page.locator(".worst tbody th")).to_have_text(["outage", "lossy", MARKUP])
    expect(page.locator(".heat")).to_have_count(5)
    # The outage of 30 s fills three steps of 10 s, in one home of five.
    bars = page.get_by_role("img", name="Availability over time").locator(".unavailable")
    expect(bars).to_have_count(3)
    expect(page.get_by_text("Availability 80.000%")).to_have_count(3)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": round(186 / 25.4 * 96), "height": 1000})
    assert fits(page)


@pytest.mark.parametrize("width", [1440, 390])
def test_from_an_alarm_to_its_channel_incident_and_evidence(page, room, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(room.url)
    expect(page.locator("h2")).to_have_text(["Alarms", "Channels", "Homes"])
    expect(page).to_have_title(re.compile(r"^\(2\)"))
    assert fits(page)
    page.get_by_role("button", name="Acknowledge these 2").click()
    expect(page.get_by_text("by localhost")).to_have_count(2)

    page.get_by_role("link", name="History").click()
    page.get_by_role("link", name="Home outage has no signal").click()
    assert fits(page)
    page.locator(".incidents a").first.click()
    expect(page.get_by_alt_text("What the viewer saw")).to_have_js_property("naturalWidth", 352)
    assert fits(page)

    page.locator("h1 a").click()
    expect(page.locator(".lines li")).to_have_count(3)
    axis, strip = (page.locator(it).first.bounding_box() for it in (".chart > svg", ".strip"))
    assert (strip["x"], strip["width"]) == pytest.approx((axis["x"], axis["width"]), abs=1)
    assert fits(page)
    page.get_by_label("Group by").select_option("region")
    page.get_by_role("button", name="Filter").click()
    page.get_by_role("link", name="north").click()
    expect(page.locator(".lines a")).to_have_text(["outage", "lossy"])


@pytest.mark.parametrize("route", ["channel?channel=one", "home?receiver=lossy&channel=one"])
def test_dragging_zooms_in_and_a_link_zooms_out(page, old, stored, route):
    def shown_s():
        part = page.locator("[data-zoom]")
        return [int(part.get_attribute(f"data-{it}")) - stored.start for it in ("start", "end")]

    page.goto(old.url + route)
    axis = page.locator(".chart > svg").first.bounding_box()
    page.mouse.move(axis["x"] + axis["width"] * 0.501, axis["y"] + 20)
    page.mouse.down()
    page.mouse.move(axis["x"] + axis["width"] * 0.301, axis["y"] + 20, steps=3)
    with page.expect_navigation():
        page.mouse.up()
    assert shown_s() == [90, 151]
    with page.expect_navigation():
        page.get_by_role("link", name="Zoom out").click()
    assert shown_s() == [0, 244]


def test_a_page_that_is_being_reckoned_appears_by_itself(page, room, monkeypatch):
    go, build = threading.Event(), report_page.build_report
    monkeypatch.setattr(questions, "SMALL_WORK", 0)
    monkeypatch.setattr(report_page, "build_report", lambda *a, **k: go.wait(60) and build(*a, **k))
    page.clock.install()
    assert page.goto(f"{room.url}report").status == 202
    expect(page.get_by_role("status")).to_contain_text("being reckoned")
    go.set()
    assert shown(page, "54.90 EUR")
