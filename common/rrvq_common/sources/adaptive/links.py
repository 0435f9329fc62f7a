"""Where a playlist's links may lead: from the web only to the web, and from a disk to both."""

from __future__ import annotations

import os
from pathlib import Path
from urllib.parse import urljoin, urlsplit
from urllib.request import url2pathname

from rrvq_common.sources.adaptive.model import Unplayable
from rrvq_common.sources.web_client import WEB_SCHEMES


def url_of(path: str) -> str:
    return Path(os.path.abspath(path)).as_uri()


def path_of(url: str) -> str:
    return url2pathname(urlsplit(url).path)


def is_local(url: str) -> bool:
    return url.startswith("file:")


def resolve(base: str, link: str, *, inline: bool = False) -> str:
    """The URL that a link in the document at `base` names. With `inline` it may hold the data."""
    link = link.strip()
    if inline and link.startswith("data:"):
        return link
    # Packagers write a file's name as it is, whatever a URL would make of its % or #.
    if is_local(base) and os.path.isfile(path := os.path.join(path_of(urljoin(base, ".")), link)):
        return url_of(path)
    try:
        url = urljoin(base, link)
        scheme = urlsplit(url).scheme
    except ValueError:
        raise Unplayable("it holds a link that is not a valid URL") from None
    if scheme == "file" and not is_local(base):
        raise Unplayable("it names a local file, which a playlist from the web may not")
    if scheme not in (*WEB_SCHEMES, "file"):
        raise Unplayable(f"it links to {scheme[:20]}:, but only http and https are followed")
    return scheme + url[len(scheme) :]
