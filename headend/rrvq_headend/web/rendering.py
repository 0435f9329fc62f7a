"""A template made into a response, with links that are relative and times that are exact."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from fastapi import Request
from fastapi.responses import HTMLResponse

from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.render.document import environment

_TEMPLATES = Path(__file__).with_name("templates")
_TIMES = {"start": "from", "end": "to", "at": "at"}


def address(zone: ZoneInfo, route: str, /, **values: Any) -> str:
    """A relative link to a route.

    `start`, `end` and `at` are Unix time. What is None or empty is left out.
    """
    query = {}
    for name, value in values.items():
        if name in _TIMES and isinstance(value, int):
            name, value = _TIMES[name], local(value, zone).isoformat()
        query[name] = value
    text = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"./{route}?{text}".removesuffix("?")


def render(
    request: Request,
    template: str,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    /,
    **values: Any,
) -> HTMLResponse:
    zone, route = request.app.state.site.policy.zone, request.scope["path"][1:]
    asked = dict(request.query_params)
    kept = {name: value for name, value in asked.items() if name.isalpha() and name != "page"}
    shared = {
        "zone": zone,
        "route": route,
        "root": "../" * route.count("/") or "./",
        "asked": asked,
        "now": int(time.time()),
        "live": False,
        "viewer": getattr(request.state, "viewer", None),
    }
    links = {
        "link": lambda to, /, **query: address(zone, to, **query),
        "changed": lambda **query: address(zone, route, **kept | query),
    }
    page = environment(_TEMPLATES).get_template(template).render(shared | values | links)
    return HTMLResponse(page, status, headers)
