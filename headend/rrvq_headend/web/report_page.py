"""The SLA report's page, and its downloads."""

from __future__ import annotations

from dataclasses import replace
from datetime import date, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.groups import group_rows
from rrvq_headend.reports.reckoning.report import build_report
from rrvq_headend.reports.render import document, exports
from rrvq_headend.web import listing, questions, sheets
from rrvq_headend.web.paging import PageNumber, Paging
from rrvq_headend.web.queries import AnyCase, Format, Scope, TheGroup, TheScope
from rrvq_headend.web.rendering import period_values, render, still_reckoning

_PRESET = "30d"

router = APIRouter()


@router.get("/report")
def report(
    request: Request,
    scope: TheScope,
    group: TheGroup,
    page: PageNumber = 1,
    kind: Format = "html",
    download: Annotated[Literal["", "html", "json", "groups"], AnyCase] = "",
) -> Response:
    site, question = scope.site, _question(scope)
    found = question.answer_for("csv" if download else kind)
    if found is None:
        return still_reckoning(request, scope, "SLA report", _PRESET)
    values, keys = dict(found.value), [group] if group else []
    whole = values["report"] = replace(
        values["report"], groups=group_rows(values["report"].rows, keys)
    )
    if download == "html":
        text = document.environment().get_template("document.html").render(values)
        return Response(text, media_type="text/html", headers=sheets.attachment("sla-report.html"))
    if download == "json":
        return JSONResponse(exports.as_object(whole), headers=sheets.attachment("sla-report.json"))
    if download:
        return sheets.saved("sla-groups", exports.groups_as_csv(whole, keys))
    if kind == "csv":
        return sheets.saved("sla-report", exports.as_csv(whole))
    paging, edges = Paging(page, len(whole.rows)), scope.bounds(whole.selection)
    values = period_values(scope, _PRESET, *edges, found.at) | values
    values |= {"live": False, "listed": values["rows"][paging.rows], "months": _months(scope)}
    return render(request, "report.html", **values, paging=paging, menus=listing.menus(site))


def _question(scope: Scope) -> questions.Question[dict[str, Any]]:
    store, policy, selection = scope.site.store, scope.site.policy, scope.selection(_PRESET)

    def work() -> dict[str, Any]:
        found = build_report(store, policy, selection, max_steps=document.MAX_STEPS)
        values = document.contents(found, store)
        # The charts are drawn, and the rows' steps would be nearly all of the memory that is kept.
        rows = {id(row): replace(row, steps=(), playback_steps=()) for row in found.rows}
        values["rows"] = [rows[id(row)] for row in values["rows"]]
        return values | {"report": replace(found, rows=tuple(rows.values()))}

    lane = questions.lane_for(scope, selection, report=True)
    return questions.Question(scope, lane, "report", work)


def _months(scope: Scope) -> list[tuple[date, date]]:
    """The latest month with results, and the one before it."""
    if not scope.feeds:
        return []
    zone = scope.site.policy.zone
    first = local(max(each.end for each in scope.feeds) - 1, zone).date().replace(day=1)
    months = [(first, (first + timedelta(31)).replace(day=1))] if first.year < 9999 else []
    if local(min(each.start for each in scope.feeds), zone).date() < first:
        months.append(((first - timedelta(1)).replace(day=1), first))
    return months
