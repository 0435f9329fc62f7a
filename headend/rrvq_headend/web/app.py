"""The routes put together, with the headers and the error messages that they share."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import JSONResponse, PlainTextResponse
from starlette.exceptions import HTTPException as Refusal

from rrvq_common.errors import RrvqError
from rrvq_common.storage import alarms
from rrvq_common.storage.store import Store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.render.document import TEMPLATES
from rrvq_headend.web import (
    access,
    alarm_page,
    api,
    channel_page,
    overview,
    pages,
    queries,
    report_page,
)
from rrvq_headend.web.rendering import here, render
from rrvq_headend.web.site import Site, TheSite

log = logging.getLogger(__name__)

# Pages show names from the network, so they may load and run nothing but our own files.
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
PAGES = tuple(each.router for each in (overview, alarm_page, channel_page, pages, report_page))
_STATIC = Path(__file__).with_name("static")
_FILES = {
    "report.css": (TEMPLATES, "text/css"),
    "page.css": (_STATIC, "text/css"),
    "live.js": (_STATIC, "text/javascript"),
    "zoom.js": (_STATIC, "text/javascript"),
    "icon.svg": (_STATIC, "image/svg+xml"),
}


def make_app(
    store: Store, policy: Policy, *, login: bool, clock: Callable[[], float] | None = None
) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.site = Site(store, policy, login=login, clock=clock)
    checks = [Depends(access.admit), Depends(queries.refuse_unread)]
    app.include_router(api.router, dependencies=checks)
    for router in PAGES:
        app.include_router(router, dependencies=[*checks, Depends(_count_alarms)])
    if login:
        app.include_router(access.router)
    app.get("/static/{name}")(_static)
    for kind in (Refusal, RequestValidationError, RrvqError):
        app.add_exception_handler(kind, _explain)
    app.add_middleware(GZipMiddleware, compresslevel=3)
    app.middleware("http")(_guard)
    return app


def _count_alarms(request: Request, site: TheSite) -> None:
    """Every page says in its head how many alarms are open, and how many of those are new."""
    with site.store.database.reading() as connection:
        counts = alarms.count_open(connection)
    new = sum(count for (_, acknowledged), count in counts.items() if not acknowledged)
    request.state.raised = {"open": sum(counts.values()), "new": new}


def _static(name: str) -> Response:
    # A fixed list, so that no name in a request can reach another file.
    if name not in _FILES:
        raise HTTPException(404)
    folder, media_type = _FILES[name]
    return Response((folder / name).read_bytes(), media_type=media_type)


async def _guard(request: Request, serve: Callable[[Request], Awaitable[Response]]) -> Response:
    if refusal := access.refusal(request):
        response: Response = PlainTextResponse(f"{refusal[1]}\n", refusal[0])
    else:
        response = await serve(request)
    response.headers.update(HEADERS)
    return response


def _explain(request: Request, error: Exception) -> Response:
    site: Site = request.app.state.site
    headers = None
    if isinstance(error, Refusal):
        status, message, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        first = error.errors()[0]
        status, message = 400, f"{first['loc'][-1]}: {first['msg']}"
    else:
        # Its text names the database, and goes to the log alone: nobody's login could be checked.
        status, message = 503, "The database cannot be read. The server's log says why."
        if site.last_failure != str(error):
            site.last_failure = str(error)
            log.error("the page: %s", error)
    if request.scope["path"].startswith("/api/"):
        return JSONResponse({"error": message}, status, headers)
    # A form cannot be fetched again.
    is_page = request.method == "GET"
    if status == 401:
        back = here(request) if is_page else "./"
        return render(request, "login.html", 401, headers, message=None, back=back)
    live = status == 503 and is_page
    return render(request, "error.html", status, headers, message=message, live=live)
