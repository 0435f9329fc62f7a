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
from rrvq_common.storage.store import Store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.render.document import TEMPLATES
from rrvq_headend.web import access, api, pages, queries
from rrvq_headend.web.rendering import render
from rrvq_headend.web.site import Site

log = logging.getLogger(__name__)

# Pages show names from the network, so they may load and run nothing but our own files.
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_STATIC = Path(__file__).with_name("static")
_FILES = {
    "report.css": (TEMPLATES, "text/css"),
    "page.css": (_STATIC, "text/css"),
    "live.js": (_STATIC, "text/javascript"),
    "icon.svg": (_STATIC, "image/svg+xml"),
}


def make_app(store: Store, policy: Policy, *, login: bool) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.site = Site(store, policy, login=login)
    for router in (pages.router, api.router):
        app.include_router(
            router, dependencies=[Depends(access.admit), Depends(queries.refuse_unread)]
        )
    if login:
        app.include_router(access.router)
    app.get("/static/{name}")(_static)
    for kind in (Refusal, RequestValidationError, RrvqError):
        app.add_exception_handler(kind, _explain)
    app.add_middleware(GZipMiddleware, compresslevel=3)
    app.middleware("http")(_guard)
    return app


def _static(name: str) -> Response:
    # A fixed list, so that no name in a request can reach another file.
    if name not in _FILES:
        raise HTTPException(404)
    folder, media_type = _FILES[name]
    return Response((folder / name).read_bytes(), media_type=media_type)


async def _guard(request: Request, serve: Callable[[Request], Awaitable[Response]]) -> Response:
    if request.app.state.site.login or access.names_loopback(request.headers.get("host", "")):
        response = await serve(request)
    else:
        text = "Without a login this page answers only as localhost: use --require-tokens.\n"
        response = PlainTextResponse(text, 421)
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
    if status == 401:
        return render(request, "login.html", 401, headers, message=None, back=access.here(request))
    return render(request, "error.html", status, headers, message=message, live=status == 503)
