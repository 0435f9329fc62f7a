"""A template made into a response, with links that are relative and times that are exact."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from fastapi import Request
from fastapi.responses import HTMLResponse

from rrvq_common.results.labels import clean_key
from rrvq_common.storage.evidence import Item
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.render.document import environment
from rrvq_headend.web.queries import Scope

BUCKETS = 180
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
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"./{route}?{urlencode(given, doseq=True)}".removesuffix("?")


def evidence_address(item: Item, zone: ZoneInfo) -> str:
    names = {"receiver": item.receiver, "channel": item.channel, "kind": item.kind}
    return address(zone, "api/v1/evidence", **names, at=item.start)


def here(request: Request) -> str:
    """The request's own address.

    It is relative, like every link, so that a proxy may serve the page under a path.
    """
    return f".{request.scope['path']}?{request.query_params}".removesuffix("?")


def around(start: int, end: int) -> dict[str, Any]:
    """The parameters for a closer look at one bucket of a chart."""
    margin_s = max(2 * (end - start), 60)
    return {"start": start - margin_s, "end": end + margin_s, "last": None, "period": None}


def closer(request: Request, route: str) -> Callable[[tuple[int, int]], str | None]:
    """Where a click on a bucket leads: to the same page around it, unless it is one second."""
    zone, kept = request.app.state.site.policy.zone, _kept(request)
    return lambda when: (
        address(zone, route, **kept | around(*when)) if when[1] - when[0] > 1 else None
    )


def period_values(
    scope: Scope, default: str, start: int, end: int, reckoned: int | None = None
) -> dict[str, Any]:
    """What the macro `period_form` needs. `reckoned` is the time of a result that was kept."""
    return {
        "live": scope.end is None or scope.end > scope.site.now(),
        "preset": scope.preset(default),
        "channels": sorted({each.channel for each in scope.everyone}),
        "start": start if start < end else None,
        "end": end if start < end else None,
        "reckoned": reckoned,
    }


def still_reckoning(request: Request, scope: Scope, title: str, default: str) -> HTMLResponse:
    """A page that stands in for one whose figures are not ready, and turns into it by itself."""
    values = period_values(scope, default, *scope.bounds(scope.selection(default)))
    values |= {"live": True, "title": title}
    return render(request, "reckoning.html", 202, {"Retry-After": "1"}, **values, menus={})


def render(
    request: Request,
    template: str,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    /,
    **values: Any,
) -> HTMLResponse:
    site, route, kept = request.app.state.site, request.scope["path"][1:], _kept(request)
    zone = site.policy.zone
    shared = {
        "zone": zone,
        "route": route,
        "root": "../" * route.count("/") or "./",
        "asked": kept,
        "here": here(request),
        "now": site.now(),
        "live": False,
        "viewer": getattr(request.state, "viewer", None),
        "raised": getattr(request.state, "raised", None),
    }
    links = {
        "link": lambda to, /, **query: address(zone, to, **query),
        "changed": lambda **query: address(zone, route, **kept | query),
        "across": lambda to, /, **query: address(zone, to, **kept | query),
        "narrowed": lambda key, value: [
            *(each for each in kept["label"] if clean_key(each.partition("=")[0]) != key),
            f"{key}={value}",
        ],
        "download_link": lambda item: evidence_address(item, zone),
    }
    page = environment(_TEMPLATES).get_template(template).render(shared | values | links)
    return HTMLResponse(page, status, headers)


def _kept(request: Request) -> dict[str, Any]:
    """The parameters that a link from this page carries on. `label` is a list."""
    asked = request.query_params
    kept = {name: value for name, value in asked.items() if name.isalpha() and name != "page"}
    return kept | {"label": list(dict.fromkeys(filter(None, asked.getlist("label"))))}
