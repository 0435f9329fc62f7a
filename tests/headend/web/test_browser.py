import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import Error, expect, sync_playwright

from rrvq_common.storage import tokens
from rrvq_common.storage.store import Upload
from support.programs import require_program, unusable
from support.troubled_homes import MARKUP, second

FLAGS = (
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--no-first-run", "--disable-quic"),
)
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    path = require_program("chromium")
    with sync_playwright() as playwright:
        try:
            started = playwright.chromium.launch(executable_path=path, args=FLAGS)
            started.new_page().close()
        except Error as error:
            unusable(f"chromium cannot start: {error.message.splitlines()[0]}")
        yield started


@pytest.fixture
def page(browser):
    """It fails the test on an error in a script, or on anything that the security policy stops."""
    faults = []
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line))
        yield page
    assert not faults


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
    expect(page.locator("tbody .badge")).to_have_text(["silent"] * 5)
    assert fits(page)

    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("h1")).to_contain_text(MARKUP)
    expect(page.get_by_role("img", name="PSNR over time").locator(".interval")).to_have_count(2)
    assert fits(page) and not page.locator("img").count()

    page.locator(".incidents a").click()
    expect(page.locator("h1")).to_contain_text("3 of 3 homes at once")
    assert page.locator(".heat .band3").bounding_box()["width"] > 200
    assert fits(page)

    page.get_by_role("link", name="Incidents").click()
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
    expect(page.locator("tbody .badge")).to_have_text([*["upstream"] * 3, "never started"])
    expect(page.locator("tbody rect.upstream")).to_have_count(6)
    assert fits(page)

    page.get_by_role("link", name="new").click()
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
        page.get_by_label("Home").fill("half a wo")
        server.store.save("new", "one", [second(".", stored.end - 1)])
        assert shown(page, "Its last 10 s")
        expect(page.locator("tbody .badge")).to_have_text("clean")
        expect(page.get_by_label("Home")).to_have_value("half a wo")

        running.close()
        assert shown(page, "The server does not answer")
        still_clock.now_s += 60
        running.enter_context(served(db, server.url.split("/")[2]))
        assert shown(page, "No home is reporting now")
        expect(page.get_by_role("alert")).to_be_hidden()
        expect(page.locator("tbody .badge")).to_have_text("silent")


def test_a_large_fleet_is_paged_and_filtered(page, served, tmp_path, stored, still_clock):
    with served(f"sqlite:///{tmp_path}/large.db") as server:
        seconds = {kind: [second(kind, stored.end - 1)] for kind in ".e"}
        server.store.save_many(
            [Upload(f"home {n}", f"c{n % 2}", seconds[".e"[n == 99]]) for n in range(120)]
        )
        page.goto(server.url)
        expect(page.locator("tbody th").first).to_have_text("home 99")
        page.get_by_role("link", name="Next").click()
        expect(page.get_by_text("51 to 100 of 120")).to_be_visible()
        page.get_by_label("Channel").select_option("c1")
        page.get_by_label("Home").fill("9")
        page.get_by_role("button", name="Filter").click()
        expect(page.locator("tbody tr")).to_have_count(16)
        page.get_by_role("link", name="errored").click()
        expect(page.locator("tbody th")).to_have_text(["home 99"])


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
