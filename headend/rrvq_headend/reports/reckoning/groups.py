"""A report's rows pooled by label. Each second weighs the same, whichever home measured it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from rrvq_common.results.labels import clean_key, clean_value
from rrvq_headend.reports.reckoning.figures import Figures, Sums
from rrvq_headend.reports.reckoning.playback import pooled
from rrvq_headend.reports.reckoning.verdicts import WORDS

if TYPE_CHECKING:
    from rrvq_headend.reports.reckoning.report import Row

# Rows can be grouped by this as by a label.
CHANNEL = "channel"
_COUNTS = tuple(each.name for each in fields(Figures) if each.type == "int")


@dataclass(frozen=True)
class Group:
    """The rows whose homes have the same labels. "" stands for a label that they lack.

    A contract is one home's, so a group has no verdict: `verdicts` counts those of its rows.
    """

    labels: Mapping[str, str]
    homes: int
    rows: int
    verdicts: Mapping[str, int]
    credit: Decimal | None
    figures: Figures


def parse_keys(texts: Iterable[str]) -> tuple[str, ...]:
    keys = (CHANNEL if clean_value(it).lower() == CHANNEL else clean_key(it) for it in texts)
    return tuple(dict.fromkeys(keys))


def group_rows(rows: Iterable[Row], keys: Sequence[str]) -> tuple[Group, ...]:
    """The groups in order of their labels, those without one last. There are none without keys."""
    members = defaultdict(list)
    for row in rows if keys else ():
        labels = {**row.labels, CHANNEL: row.channel}
        members[tuple(labels.get(key, "") for key in keys)].append(row)
    order = sorted(members, key=lambda values: [(not it, it.casefold(), it) for it in values])
    return tuple(_group(dict(zip(keys, it, strict=True)), members[it]) for it in order)


def _group(labels: Mapping[str, str], rows: Sequence[Row]) -> Group:
    words = Counter(row.verdict.word for row in rows)
    credits = [row.verdict.credit for row in rows if row.verdict.credit is not None]
    return Group(
        labels=labels,
        homes=len({row.receiver for row in rows}),
        rows=len(rows),
        verdicts={word: words[word] for word in WORDS},
        credit=sum(credits, Decimal(0)) if credits else None,
        figures=_pooled([row.figures for row in rows]),
    )


def _pooled(some: Sequence[Figures]) -> Figures:
    counts: dict[str, Any] = {name: sum(getattr(each, name) for each in some) for name in _COUNTS}
    sums = Sums(*map(sum, zip(*(each.sums for each in some), strict=True)))
    mean_mse = sums.mean_mse(counts["unestimated_s"])
    return Figures(
        **counts,
        mean_mse=mean_mse,
        worst_mse=None if mean_mse is None else max(each.worst_mse or 0.0 for each in some),
        mean_score=sums.mean_score,
        causes={cause: sum(each.causes[cause] for each in some) for cause in some[0].causes},
        psnr_percentiles_db={},
        score_percentiles={},
        playback=pooled(each.playback for each in some),
        sums=sums,
    )
