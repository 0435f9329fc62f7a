"""The report as one self-contained HTML file. The web page shares its templates."""

from __future__ import annotations

from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from rrvq_common.results.second import psnr_db
from rrvq_common.storage.store import Store
from rrvq_headend.reports.reckoning.playback import pooled
from rrvq_headend.reports.reckoning.report import Report, Row
from rrvq_headend.reports.reckoning.steps import round_width_s, summed
from rrvq_headend.reports.reckoning.verdicts import WORDS
from rrvq_headend.reports.render import charts, wording
from rrvq_headend.reports.render.playback_charts import playback_charts

TEMPLATES = Path(__file__).with_name("templates")
MAX_STEPS = 48
WORST_HOMES = 8
_TOTALS = (
    *("measured_s", "available_s", "unavailable_s"),
    *("errored_s", "severely_errored_s", "upstream_s"),
)


@cache
def environment(*folders: Path) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([*folders, TEMPLATES]),
        # Names come from receivers and users, and must stay text.
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    names = (
        *("figure", "share", "subject", "limit", "achieved", "clock", "duration", "remarks"),
        *("by_height", "stalled", "named", "wanted", "left_out"),
    )
    templates.filters |= {name: getattr(wording, name) for name in names}
    templates.filters |= {
        "n": "{:,}".format,
        "money": lambda amount: f"{amount:,.2f}" if amount == round(amount, 2) else f"{amount:,}",
        "words": lambda name: name.replace("_", " "),
        "psnr_db": lambda mse: None if mse is None else psnr_db(mse),
    }
    templates.globals["BANDS"] = charts.BANDS
    return templates


def as_html(report: Report, store: Store) -> str:
    """The report as a page. It must have been built with `max_steps`; `store` has thumbnails."""
    return environment().get_template("document.html").render(contents(report, store))


def contents(report: Report, store: Store) -> dict[str, Any]:
    """What the template `report_body.html` needs."""
    policy, zone = report.policy, report.policy.zone
    rows = sorted(report.rows, key=_worst_first)
    values = {"report": report, "policy": policy, "zone": zone, "rows": rows, "link": None}
    if not rows:
        return values
    start, end = min(row.start for row in rows), max(row.end for row in rows)
    values |= {
        "start": start,
        "end": end,
        "own_periods": any((row.start, row.end) != (start, end) for row in rows),
        "verdicts": Counter(row.verdict.word for row in rows),
        "total": {name: sum(getattr(row.figures, name) for row in rows) for name in _TOTALS},
        "incidents": [(each, charts.heat_map(store, each)) for each in report.incidents],
        "step_s": round_width_s(end - start, MAX_STEPS),
        "availability": None,
        "playback": None,
    }
    if steps := summed(row.steps for row in rows):
        worst = sorted(filter(_bad_share, rows), key=_bad_share, reverse=True)[:WORST_HOMES]
        shares = (
            (step.unavailable_s + step.errored_s) / (step.measured_s or 1)
            for row in worst
            for step in row.steps
        )
        highest = max(shares, default=1)
        values |= {
            "availability": charts.availability(steps, zone, policy.targets.availability_percent),
            "errored": charts.errored_time(steps, zone, policy.targets.errored_percent),
            "upstream": charts.upstream_time(steps, zone),
            "worst": [(row, charts.bad_time(row.steps, zone, highest)) for row in worst],
        }
        if players := [row.playback_steps for row in rows if row.playback_steps]:
            pools = map(pooled, zip(*players, strict=True))
            played = [(step[:2], each) for step, each in zip(steps, pools, strict=True)]
            values["playback"] = playback_charts(played, zone, policy.targets.stalled_percent)
    return values


def _bad_share(row: Row) -> float:
    return (row.figures.unavailable_s + row.figures.errored_s) / (row.figures.measured_s or 1)


def _worst_first(row: Row) -> tuple[int, float]:
    return WORDS.index(row.verdict.word), -_bad_share(row)
