"""Turns a variable's text, or a value from a file, into what would be typed after its option."""

from __future__ import annotations

import datetime
import os
import re
import shlex
from pathlib import Path

import click

from rrvq_common.errors import RrvqError
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.wire import split_address

_RELATIVE_SQLITE = re.compile(r"sqlite(\+pysqlite)?:///(?!/|:memory:|file:|\?|\Z)")


def from_variable(param: click.Parameter, text: str) -> str | list[str]:
    if not param.multiple:
        return _checked(param, text)
    try:
        return shlex.split(text)
    except ValueError as error:
        raise RrvqError(str(error).lower()) from None


def from_file(param: click.Parameter, key: str, value: object, folder: Path) -> str | list[str]:
    """Relative paths start from `folder`. A repeatable NAME=VALUE option is a table."""
    if not param.multiple:
        return _single(param, key, value, folder)
    if "=" not in (param.metavar or ""):
        values = value if isinstance(value, list) else [value]
        return [_single(param, key, each, folder) for each in values]
    if not isinstance(value, dict) or not value:
        raise RrvqError('must be a table, with lines such as one = "udp://239.1.1.1:1234"')
    pairs = []
    for name, each in value.items():
        if not name or "=" in name:
            raise RrvqError(f"the name {name!r} is empty or has an = in it")
        if isinstance(each, dict):
            raise RrvqError(f"{name} must be text: put a name with a dot in quotes")
        try:
            pairs.append(f"{name}={_single(param, key, each, folder)}")
        except RrvqError as error:
            raise RrvqError(f"{name} {error}") from None
    return pairs


def _single(param: click.Parameter, key: str, value: object, folder: Path) -> str:
    text = _checked(param, _text(param, value))
    if isinstance(param.type, click.Path):
        return str(folder / os.path.expanduser(text))
    if key == "db" and _RELATIVE_SQLITE.match(text):
        from sqlalchemy import make_url

        url = make_url(text)
        return str(url.set(database=str(folder / os.path.expanduser(url.database or ""))))
    if key in ("source", "channels"):
        source = parse_source(text)
        if not (source.scheme or source.is_standard_input or text.startswith(("file:", "pipe:"))):
            return os.path.join(folder, os.path.expanduser(text))
    return text


def _text(param: click.Parameter, value: object) -> str:
    """Numbers go on as text, or click would cut 2.5 down to a whole number unasked."""
    kinds: tuple[type, ...]
    if isinstance(param.type, click.types.BoolParamType):
        kinds, wanted = (bool, str), "true or false"
    elif isinstance(param.type, click.types.IntParamType | click.types.FloatParamType):
        kinds, wanted = (int, float, str), "a number"
    else:
        kinds, wanted = (str, int, datetime.datetime, datetime.date), "text in quotes"
    if type(value) not in kinds or value != value:
        raise RrvqError(f"must be {wanted}")
    text = str(value).strip()
    if not text:
        raise RrvqError("is empty: leave it out, or give it a value")
    if re.search(r"[\x00-\x1f]", text):
        raise RrvqError("has a control character: put a path with backslashes in 'single quotes'")
    return text


def _checked(param: click.Parameter, text: str) -> str:
    """Later on, nothing would know where a wrong address came from."""
    if param.metavar == "HOST:PORT":
        split_address(text)
    return text
