"""What a check has found, and its form on a terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import without_secrets


class Grade(StrEnum):
    """A `NOTE` is worth knowing, but the site works."""

    OK = "ok"
    NOTE = "note"
    MEND = "MEND"


@dataclass(frozen=True)
class Finding:
    """One line of a check."""

    grade: Grade
    subject: str
    text: str

    def __str__(self) -> str:
        line = without_secrets(f"{self.grade:6}{self.subject}: {self.text}")
        # Words from the network must not steer the terminal.
        return "".join(char if char.isprintable() else " " for char in line)


def tried(subject: str, attempt: Callable[[], str | Finding]) -> Finding:
    """`attempt` says what is well, or raises what the service itself would."""
    try:
        found = attempt()
    except (RrvqError, OSError, click.ClickException) as error:
        return failed(subject, error)
    return found if isinstance(found, Finding) else Finding(Grade.OK, subject, found)


def failed(subject: str, error: Exception) -> Finding:
    text = error.format_message() if isinstance(error, click.ClickException) else str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    # A site is often checked while it runs.
    if text.endswith(("is in use", "already in use")):
        return Finding(Grade.NOTE, subject, f"{text}. That is right only if rrvq runs here now")
    return Finding(Grade.MEND, subject, text)


def conclusion(findings: Iterable[Finding]) -> str:
    grades = [finding.grade for finding in findings]
    faults, notes = grades.count(Grade.MEND), grades.count(Grade.NOTE)
    words = f"{faults} thing{'s' * (faults > 1)} to mend" if faults else "Nothing to mend"
    return words + (f", and {notes} note{'s' * (notes > 1)}." if notes else ".")
