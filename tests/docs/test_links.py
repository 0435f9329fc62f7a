"""Every link in the manual, and every mention of the manual elsewhere, leads somewhere."""

import re
from urllib.parse import unquote

import pytest

from support.checkout import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FOLDERS = ("common", "headend", "receiver", "lab", "proto", "deploy", "docs", "tests")
TEXT_SUFFIXES = {".py", ".proto", ".md", ".toml", ".yaml", ".yml", ".conf", ".service", ".html", ""}


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    return re.findall(r"\]\((?![a-z]+:)([^)]+)\)", re.sub(r"`[^`]*`", "", prose(page)))


def target_of(link, page):
    path = unquote(link.partition("#")[0])
    return (page.parent / path).resolve() if path else page


def leads_somewhere(link, page):
    target, anchor = target_of(link, page), link.partition("#")[2]
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_and_anchors_exist(page):
    assert [link for link in relative_links(page) if not leads_somewhere(link, page)] == []


def test_a_wrong_link_would_be_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# A `b`, c\n```\n# d\n```\n[1](#a-b-c) [2](#d) [3](e.md) [4](https://f)")
    assert [leads_somewhere(link, page) for link in relative_links(page)] == [True, False, False]


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert set(others) <= {target_of(link, readme) for link in relative_links(readme)}


def test_every_page_that_a_file_names_exists():
    mentions = [
        (path.relative_to(ROOT), link)
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and path.suffix in TEXT_SUFFIXES
        for link in re.findall(
            r"(?<![\w/])docs/[\w/-]+\.\w+(?:#[\w-]+)?", path.read_text("utf-8", "replace")
        )
    ]
    assert {"common", "proto", "deploy"} <= {path.parts[0] for path, _ in mentions}
    assert [each for each in mentions if not leads_somewhere(each[1], PAGES[0])] == []


def test_every_path_in_the_checkout_that_a_page_names_exists():
    pattern = rf"(?<![\w/.])(?:{'|'.join(FOLDERS)})/[\w/.-]*\w"
    named = {path for page in PAGES for path in re.findall(pattern, page.read_text("utf-8"))}
    assert named and [path for path in named if not (ROOT / path).exists()] == []
