"""The report as plain text for a terminal of 100 columns. Long names fold, and none is cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells

from rrvq_common.results.origin import Origin
from rrvq_headend.reports.reckoning.groups import Group
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.report import Report, Row
from rrvq_headend.reports.render.wording import (
    clock,
    left_out,
    limit,
    named,
    remarks,
    rounded,
    subject,
    unit,
    wanted,
)

WIDTH = 100
_GAP = "  "
_NAMES = ("<Receiver", "<Channel")
_VERDICTS = (*_NAMES, "Available\n%", "Unavail.\ns", "Errored\ns", "Severe\ns", "<Verdict")
_TIMES = (*_NAMES, "Measured\ns", "No ref.\ns", "No receiver\ns", "Maint.\ns", "PSNR\ndB", "Score")
_PLAYERS = (*_NAMES, "Played\ns", "Stalled\ns", "Stalled\n%", "Rendition", "On screen\n%")
_INCIDENTS = ("<Homes", "<Channel", "<Start", "Lasted\ns", "Bad\ns", "<Cause", "Lost\npackets")
_GROUPS = (
    *("<Group", "Homes", "Rows\nbreached", "Available\n%", "Errored\n%", "Severe\n%"),
    *("PSNR\ndB", "Score"),
)
_ORIGINS = {
    Origin.DELIVERY: "The incidents of delivery with the most bad seconds:",
    Origin.UPSTREAM: "Upstream incidents, which were bad before the headend already:",
}


def as_table(report: Report) -> str:
    """The report as text. It must have at least one row."""
    rows, penalty = report.rows, report.policy.penalty
    start, end = min(row.start for row in rows), max(row.end for row in rows)
    period = f"From {_time(start, report)} to {_time(end, report)}, {report.policy.time_zone}"
    if any((row.start, row.end) != (start, end) for row in rows):
        period += "; each row over its own stored time or contract"
    if report.selection.labels:
        period += f"; only homes with {wanted(report.selection.labels)}"
    targets = "; ".join(f"{subject(check)} {limit(check)}" for check in rows[0].verdict.checks)
    credit = [f"Credit\n{penalty.currency}"] if penalty else []
    heads, pools = (*_VERDICTS, *credit), (*_GROUPS, *credit)
    times = (*_TIMES, "Upstream\ns") if any(row.figures.upstream_s for row in rows) else _TIMES
    players = [cells for row in rows if row.figures.played_s for cells in _player_cells(row)]
    parts = [
        [*_folded(period), *_folded(f"Targets: {targets}")],
        _grid(pools, [_group_cells(it)[: len(pools)] for it in report.groups]),
        _grid(heads, [_verdict_cells(row)[: len(heads)] for row in rows]),
        _folded(f"Credit owed: {report.credit} {penalty.currency}") if penalty else [],
        _grid(times, [_time_cells(row)[: len(times)] for row in rows]),
        _grid(_PLAYERS, players),
        [line for row in rows for note in _notes(row) for line in _folded(note)],
        _folded(left_out(report.out_of_contract)) if report.out_of_contract else [],
    ]
    for origin, title in _ORIGINS.items():
        if cells := [_incident_cells(it, report) for it in report.incidents if it.origin is origin]:
            parts.append([title, *_grid(_INCIDENTS, cells)])
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _verdict_cells(row: Row) -> tuple[object, ...]:
    figures, verdict = row.figures, row.verdict
    percent = None if figures.availability is None else 100 * figures.availability
    counts = (figures.unavailable_s, figures.errored_s, figures.severely_errored_s)
    credit = "-" if verdict.credit is None else verdict.credit
    return row.receiver, row.channel, rounded(percent, 3), *counts, verdict.word, credit


def _group_cells(group: Group) -> tuple[object, ...]:
    figures = group.figures
    ratios = figures.availability, figures.errored_ratio, figures.severely_errored_ratio
    return (
        named(group.labels),
        group.homes,
        f"{group.verdicts['breached']} of {group.rows}",
        *(rounded(it and 100 * it, 3, up=index > 0) for index, it in enumerate(ratios)),
        rounded(figures.mean_psnr_db, 1),
        rounded(figures.mean_score, 2),
        "-" if group.credit is None else group.credit,
    )


def _time_cells(row: Row) -> tuple[object, ...]:
    figures = row.figures
    times = (
        figures.measured_s,
        figures.no_reference_s,
        figures.unmeasured_s,
        figures.maintenance_s,
    )
    means = rounded(figures.mean_psnr_db, 1), rounded(figures.mean_score, 2)
    return row.receiver, row.channel, *times, *means, figures.upstream_s


def _player_cells(row: Row) -> Iterator[tuple[object, ...]]:
    """A line for each rendition, of which the first has the row's own figures."""
    figures, playback = row.figures, row.figures.playback
    stalled = rounded(figures.stalled_s, 1, up=True)
    percent = rounded(100 * (figures.stalled_ratio or 0), 3, up=True)
    lead: tuple[object, ...] = (row.receiver, row.channel, figures.played_s, stalled, percent)
    shares = [
        (f"{height}p", f"{100 * time_ms / playback.shown_ms:.1f}")
        for height, time_ms in playback.heights_ms.items()
    ]
    for share in shares or [("-", "-")]:
        yield *lead, *share
        lead = ("",) * len(lead)


def _incident_cells(incident: Incident, report: Report) -> tuple[object, ...]:
    shared = f"{len(incident.receivers)} of {incident.homes_measuring} at once"
    shared += f": {named(incident.labels)}" if incident.labels else ""
    return (
        shared if incident.shared else incident.worst_receiver,
        incident.channel,
        _time(incident.start, report),
        incident.duration_s,
        incident.bad_s,
        incident.cause.replace("_", " "),
        incident.rtp_lost or "-",
    )


def _notes(row: Row) -> Iterator[str]:
    feed = f"{row.receiver}, {row.channel}"
    for check in row.verdict.checks:
        if check.met is False:
            value = rounded(check.value, 4 if unit(check) == "%" else 2, up=not check.at_least)
            yield f"{feed}: {subject(check)} {value}{unit(check)}, target {limit(check)}"
    yield from (f"{feed}: {remark}" for remark in remarks(row))
    if excused_s := row.figures.excused_s:
        yield f"{feed}: {excused_s} s were bad, but their cause or origin does not count"
    if row.set_aside_results:
        count = row.set_aside_results
        yield f"{feed}: results set aside because another run covered the same seconds: {count}"


def _time(unix_s: int, report: Report) -> str:
    return clock(unix_s, report.policy.zone)


def _folded(text: str) -> list[str]:
    lines = [""]
    for word in (part for whole in text.split(" ") for part in chop_cells(whole, WIDTH - 2)):
        # Widths are in a terminal's cells, as some characters take two.
        if cell_len(f"{lines[-1]} {word}") > WIDTH:
            lines.append(" ")
        lines[-1] = f"{lines[-1]} {word}" if lines[-1] else word
    return lines


def _grid(heads: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """The lines of a table, whose first two columns hold names and may fold.

    A heading that begins with < is set to the left. Without rows there is no table.
    """
    if not rows:
        return []
    titles = [("\n" + head.lstrip("<")).split("\n")[-2:] for head in heads]
    grid = [*zip(*titles, strict=True), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH and max(widths[:2]) > 8:
        widths[widths[1] > widths[0]] -= 1
    grid.insert(2, ["-" * width for width in widths])
    lines = []
    for row in grid:
        for cells in zip_longest(*map(chop_cells, row, widths), fillvalue=""):
            padded = []
            for head, cell, width in zip(heads, cells, widths, strict=True):
                space = " " * (width - cell_len(cell))
                padded.append(cell + space if head.startswith("<") else space + cell)
            lines.append(_GAP.join(padded).rstrip())
    return lines
