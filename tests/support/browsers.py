"""Fixtures for Chromium. Import `browser` and `page`, with `# noqa: F401`."""

import pytest
from playwright.sync_api import Error, expect, sync_playwright

from support.programs import require_program, unusable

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
