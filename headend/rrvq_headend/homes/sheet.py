"""The list of homes as a CSV file: a row for each home, and a column for each label and term."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, zip_longest
from pathlib import Path
from zoneinfo import ZoneInfo

from rrvq_common.errors import RrvqError
from rrvq_common.notation import nearest
from rrvq_common.results.labels import as_column, clean_key, clean_value
from rrvq_common.runtime.text_file import read_text
from rrvq_common.storage.homes import TERMS, Change, Home
from rrvq_headend.homes.dates import Dates, order_of
from rrvq_headend.homes.names import Names
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.render.exports import uncell

log = logging.getLogger(__name__)

# The first of these that a file has is the column of names.
_NAME_COLUMNS = ("receiver", "home", "id", "name")
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20
# What is left of a long number, or of a formula that failed.
_RUINED = re.compile(r"[0-9][.,][0-9]+E\+[0-9]{2}|#(N/A|REF!|NAME\?|VALUE!|DIV/0!|NUM!|#{3,})")
# Workbooks of Excel and LibreOffice, new and old.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A line's number, and its cells.
_Row = tuple[int, list[str]]


def as_lines(homes: Sequence[Home], zone: ZoneInfo) -> list[list[str]]:
    """The headings and the rows, which `read_changes` reads back."""
    keys = sorted({key for home in homes for key in home.labels})
    lines = [["receiver", *keys, *TERMS]]
    for home in homes:
        retired = None if home.retired is None else local(home.retired, zone)
        terms = (
            it.isoformat() if it else "" for it in (home.contract_start, home.contract_end, retired)
        )
        lines.append([home.name, *(home.labels.get(key, "") for key in keys), *terms])
    return lines


def read_changes(
    path: Path, known: Collection[str], zone: ZoneInfo, date_order: str | None = None
) -> list[Change]:
    """What a file says of each home in it. An empty cell removes a label or a term."""
    text = _text(path)
    with _blaming(str(path)):
        (line, headings), *rows = _table(text)
    with _blaming(f"{path}, line {line}"):
        columns = _columns(headings)
    # Joined files repeat their headings.
    rows = [row for row in rows if row[1] != headings]
    days = (
        cell.strip()
        for _, cells in rows
        for column, cell in zip(columns, cells, strict=False)
        if column in TERMS
    )
    with _blaming(str(path)):
        dates = Dates(zone, date_order, None if date_order else order_of(days))
    names = Names(known)
    found: dict[str, tuple[int, Change]] = {}
    for line, cells in rows:
        with _blaming(f"{path}, line {line}"):
            change = _change(columns, cells, names, dates)
            if len(cells) == 1 < len(columns) and change.name not in known:
                log.warning("line %d is left out: %r is no home, and has no values", line, cells[0])
                continue
            first, earlier = found.setdefault(change.name, (line, change))
            if earlier != change:
                raise RrvqError(f"{change.name!r} is on line {first} too, with other values")
    if not found:
        raise RrvqError(f"{path} has headings, but no homes")
    return [change for _, change in found.values()]


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except RrvqError as error:
        raise RrvqError(f"{place}: {error}") from None


def _text(path: Path) -> str:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) in _WORKBOOKS:
                raise RrvqError(f"{path} is a workbook: save it as CSV")
    return read_text(path, otherwise="cp1252")


def _table(text: str) -> list[_Row]:
    """The rows that are not blank, from the headings on."""
    candidates = [
        (-len(cells), line, delimiter)
        for delimiter in _DELIMITERS
        for line, cells in islice(_rows(text, delimiter, strict=False), _TITLE_ROWS)
        if any(as_column(cell) in _NAME_COLUMNS for cell in cells)
    ]
    if not candidates:
        raise RrvqError("no column has the heading receiver, home, id or name")
    _, first, delimiter = min(candidates)
    return list(_rows(text, delimiter, first))


def _rows(text: str, delimiter: str, first: int = 1, *, strict: bool = True) -> Iterator[_Row]:
    lines = islice(io.StringIO(text), first - 1, None)
    reader = csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise RrvqError(f"the quotes from line {line} on are wrong ({error})") from None


def _columns(headings: Sequence[str]) -> list[str]:
    """What each column is: "receiver", one of TERMS, a label's key, or "" without a heading."""
    words = [as_column(heading) for heading in headings]
    names = next(word for word in _NAME_COLUMNS if word in words)
    columns = [
        "receiver"
        if word == names
        else word
        if word in ("", *TERMS)
        else clean_key(uncell(heading))
        for word, heading in zip(words, headings, strict=True)
    ]
    for column in filter(None, columns):
        if columns.count(column) > 1:
            raise RrvqError(f"two columns are called {column}")
        if (term := nearest(as_column(column), TERMS)) and term not in columns:
            log.warning("the column %r is taken for a label: did you mean %s?", column, term)
    return columns


def _change(columns: Sequence[str], cells: Sequence[str], names: Names, dates: Dates) -> Change:
    values = {}
    for column, cell in zip_longest(columns, cells, fillvalue=""):
        if _RUINED.fullmatch(cell.strip()):
            raise RrvqError(f"a spreadsheet has put {cell} in the place of a value")
        if column:
            # Excel's own way to keep 007 from becoming 7.
            values[column] = (
                re.sub(r'\A="([^"]*)"\Z', r"\1", cell) if cell[:2] == '="' else uncell(cell)
            )
        elif cell.strip():
            raise RrvqError(f"{cell!r} is in a column without a heading")
    name = names.resolve(values.pop("receiver"))
    texts = {term: values.pop(term).strip() for term in TERMS if term in values}
    terms = {
        term: (dates.moment if term == "retired" else dates.day)(text) if text else None
        for term, text in texts.items()
    }
    return Change(name, {key: clean_value(value) for key, value in values.items()}, terms)
