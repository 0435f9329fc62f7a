"""Who may look: the holder of a viewer's token, or without a login, a browser on this machine."""

from __future__ import annotations

import re
from urllib.parse import parse_qsl

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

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
# A login leads back only to our own pages, so that no link can use it to redirect elsewhere.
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


def here(request: Request) -> str:
    """The request's own address.

    It is relative, like every link, so that a proxy may serve the page under a path.
    """
    return f".{request.scope['path']}?{request.query_params}".removesuffix("?")


@router.get("/login")
def login_form(request: Request) -> Response:
    return render(request, "login.html", message=None, back="./")


@router.post("/login")
async def log_in(request: Request, site: TheSite) -> Response:
    form = await _form(request)
    token, back = form.get("token", "").strip(), form.get("back", "")
    back = back if _OWN_PAGE.fullmatch(back) else "./"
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
async def log_out(request: Request) -> Response:
    await _form(request)
    response = RedirectResponse("./", 303)
    response.delete_cookie(COOKIE, httponly=True)
    return response


def _viewer(site: Site, token: str) -> str | None:
    # A text that is no token costs no query.
    holder = tokens.check(site.store, token) if name_in(token) else None
    return holder.name if holder and holder.role == tokens.Role.VIEWER else None


async def _form(request: Request) -> dict[str, str]:
    # Another site must not log a browser in or out. Programs send no such header.
    if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
        raise HTTPException(403, "This form was sent from another site.")
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_FORM_BYTES:
            raise HTTPException(413, "This form is too long.")
    return dict(parse_qsl(body.decode(errors="replace")))
