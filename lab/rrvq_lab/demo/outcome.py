"""Says what was done to each home, beside what the report made of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rrvq_lab.demo import homes

_TROUBLES = {
    homes.LOSSY: "Its line lost single datagrams.",
    homes.OUTAGE: (
        f"Its line was dead for {len(homes.DEAD_LINE_S)} s: no video, and no link to the headend."
    ),
    homes.FREEZING: f"Its line lost half of each second's frames, for {len(homes.FREEZES_AT_S)} s.",
    homes.CLEAN: "Its line lost nothing.",
    homes.TRANSCODED: "It is behind a transcoder: smaller pictures, none of them identical.",
}
_UPSTREAM = f"Before the headend: {len(homes.DEAD_AIR_S)} s of dead air, then one damaged second."


def describe(report: Mapping[str, Any]) -> str:
    """Two lines for each home, and two for the channel. `report` is that of `--format json`."""
    rows = {row["receiver"]: row for row in report["rows"]}
    parts = [(home, trouble, _verdict(rows[home])) for home, trouble in _TROUBLES.items()]
    parts.append(("all five", _UPSTREAM, _upstream(report)))
    return "\n".join(f"  {who:<12}{what}\n  {'':<12}Report: {found}." for who, what, found in parts)


def _verdict(row: Mapping[str, Any]) -> str:
    # Under the demo's policy, the bad seconds without a PSNR are the settled ones.
    counts = {
        "unavailable": row["unavailable_s"],
        "errored": row["errored_s"],
        "settled later from the channel's record": row["unestimated_s"],
    }
    bad = ", ".join(f"{count} s {kind}" for kind, count in counts.items() if count)
    return f"{row['verdict']}; {bad or 'no bad second of its own'}"


def _upstream(report: Mapping[str, Any]) -> str:
    count = sum(incident["origin"] == "upstream" for incident in report["incidents"])
    excused = [row["excused_s"] for row in report["rows"]]
    span = " to ".join(map(str, sorted({min(excused), max(excused)})))
    return f"{count} upstream incident{'s' * (count != 1)}; {span} s excused in each home"
