"""Who may look and acknowledge: a viewer, or without a login, a browser on this machine."""

from __future__ import annotations

import re
from collections.abc import Mapping

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse
from starlette.datastructures import Headers, QueryParams

from rrvq_common import wire
from rrvq_common.storage import tokens
from rrvq_common.wire import name_in
from rrvq_headend.web.rendering import render
from rrvq_headend.web.site import Site, TheSite

COOKIE = "rrvq_token"
COOKIE_DAYS = 365
MAX_FORM_BYTES = 16_384
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_HOST = re.compile(r"(\[[0-9a-f:]+\]|[a-z0-9.-]+)(:[0-9]+)?", re.IGNORECASE)
_OF_A_PROXY = ("forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-real-ip")
# A form leads back only to our own pages, so that no link can use it to redirect elsewhere.
_OWN_PAGE = re.compile(r"\./[a-z]*(\?[!-~]*)?")

router = APIRouter()


def names_loopback(host_header: str) -> bool:
    """Whether a request's Host is loopback, which stops DNS rebinding.

    Another site can point its name at 127.0.0.1, but the browser then sends that name.
    """
    found = _HOST.fullmatch(host_header)
    return found is not None and wire.is_loopback(f"{found[1]}:0")


def admit(request: Request, site: TheSite) -> None:
    """Refuse a request without a viewer's token, if the site has a login.

    The token is looked up each time, so that revoking it takes effect at once.
    """
    if site.login:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            token = request.cookies.get(COOKIE, "")
        request.state.viewer = _viewer(site, token.strip())
        if request.state.viewer is None:
            raise HTTPException(401, "This needs a viewer's token.", _CHALLENGE)


def refusal(request: Request) -> tuple[int, str] | None:
    """Why a request is not served whatever its route, as a status and a line, if it is not."""
    headers, login = request.headers, request.app.state.site.login
    changes = request.method not in ("GET", "HEAD")
    if not (login or names_loopback(headers.get("host", ""))):
        return 421, "Without a login this page answers only as localhost: use --require-tokens."
    # Another site may link to a page. It may not send a form, or load a page unseen.
    if _is_from_another_site(headers) and (changes or not _is_followed_link(headers)):
        return 403, "This request was sent from another site."
    # A proxy makes the whole network look like this machine.
    if changes and not login and any(name in headers for name in _OF_A_PROXY):
        return 403, "Through a proxy, a change needs a login: use --require-tokens."
    return None


def way_back(form: Mapping[str, str]) -> str:
    back = form.get("back", "")
    return back if _OWN_PAGE.fullmatch(back) else "./"


async def read_form(request: Request) -> QueryParams:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_FORM_BYTES:
            raise HTTPException(413, "This form is too long.")
    return QueryParams(body.decode(errors="replace"))


@router.get("/login")
def login_form(request: Request) -> Response:
    return render(request, "login.html", message=None, back="./")


@router.post("/login")
async def log_in(request: Request, site: TheSite) -> Response:
    form = await read_form(request)
    token, back = form.get("token", "").strip(), way_back(form)
    if await run_in_threadpool(_viewer, site, token) is None:
        message = "That is not a valid viewer's token."
        return render(request, "login.html", 401, _CHALLENGE, message=message, back=back)
    response = RedirectResponse(back, 303)
    # Behind a proxy that ends TLS, our own scheme is http.
    secure = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    response.set_cookie(
        COOKIE, token, COOKIE_DAYS * 86_400, secure=secure, httponly=True, samesite="lax"
    )
    return response


@router.post("/logout")
async def log_out() -> Response:
    response = RedirectResponse("./", 303)
    response.delete_cookie(COOKIE, httponly=True)
    return response


def _viewer(site: Site, token: str) -> str | None:
    # A text that is no token costs no query.
    holder = tokens.check(site.store, token) if name_in(token) else None
    return holder.name if holder and holder.role == tokens.Role.VIEWER else None


def _is_from_another_site(headers: Headers) -> bool:
    """Whether a browser says so. Another port is another site, and programs say nothing."""
    if (site := headers.get("sec-fetch-site")) is not None:
        return site not in ("same-origin", "none")
    # Browsers send that header only with HTTPS or to loopback, but Origin with every form.
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


def _is_followed_link(headers: Headers) -> bool:
    return headers.get("sec-fetch-dest", "document") == "document"
