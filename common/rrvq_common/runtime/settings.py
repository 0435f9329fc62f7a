"""Settings: a command's options from the environment and from a TOML file."""

from __future__ import annotations

import datetime
import difflib
import logging
import os
import re
import shlex
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
from click.core import ParameterSource

from rrvq_common.errors import RrvqError
from rrvq_common.notation import is_bare_address, is_database_path, nearest
from rrvq_common.runtime.parameters import Checked
from rrvq_common.sources.source_spec import parse_source

_RELATIVE_SQLITE = re.compile(r"sqlite(\+pysqlite)?:///(?!/|:memory:|file:|\?|\Z)")

SECTIONS = ("headend", "receiver")
# The key in a context's `meta` of its command line, which a reload parses again.
ARGUMENTS = "rrvq.arguments"
_PREFIX = "RRVQ_"

log = logging.getLogger(__name__)


def key_of(param: click.Parameter) -> str:
    """An option's key in a file: `max_calls` for `--max-calls`, `channels` for `--channel`.

    An option that can be repeated has its key in the plural.
    """
    return max(param.opts, key=len).lstrip("-").replace("-", "_") + "s" * param.multiple


class OneOrMore(click.Option):
    """A repeatable option whose key also has a singular, for one value."""


def keys_of_param(param: click.Parameter) -> tuple[str, ...]:
    key = key_of(param)
    return (key.removesuffix("s"), key) if isinstance(param, OneOrMore) else (key,)


def variable_of(key: str) -> str:
    return _PREFIX + key.upper()


class Configured(Checked):
    """A command that also takes its options from variables and from a `--config` file.

    It takes its `section`'s settings, or `only` some of them. `keys_of` tells the keys that a
    section may have.
    """

    def __init__(
        self,
        command: click.Command,
        section: str,
        keys_of: Callable[[str], Collection[str]],
        only: Collection[str] | None = None,
    ) -> None:
        self._section, self._keys_of = section, keys_of
        keys = [key for key in map(key_of, command.params) if only is None or key in only]
        self._origins: dict[click.Parameter, str] = {}
        taken = "settings" if only is None else ", ".join(keys)
        config = click.Option(
            ["--config"],
            metavar="FILE",
            envvar=variable_of("config"),
            is_eager=True,
            expose_value=False,
            callback=self._gather,
            help=f"Read {taken} from [{section}] in this TOML file. Variables such as RRVQ_DB "
            "override it, and options override those.  [default: the file in RRVQ_CONFIG, if any]",
        )
        super().__init__(command, config)
        self._settings = {
            key: each for each in self.params if key_of(each) in keys for key in keys_of_param(each)
        }

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = tuple(args)
        try:
            rest = super().parse_args(ctx, args)
        except click.MissingParameter as error:
            if error.param is None or (key := key_of(error.param)) not in self._settings:
                raise
            raise click.UsageError(
                f"{error.format_message()} Or set {variable_of(key)}, or {self._section}.{key} "
                "in the --config file."
            ) from None
        except click.BadParameter as error:
            if error.param in self._origins:
                source = ctx.get_parameter_source(error.param.name or "")
                if source is not ParameterSource.COMMANDLINE:
                    raise click.UsageError(
                        f"{self._origins[error.param]}: {error.message}"
                    ) from None
            raise
        self._warn_of_misspelt_variables()
        return rest

    def _gather(self, ctx: click.Context, _: click.Parameter, file: str | None) -> None:
        table = self._read(Path(file)) if file else {}
        values: dict[str, Any] = {}
        for param in dict.fromkeys(self._settings.values()):
            keys = keys_of_param(param)
            # A variable overrides the file, and an empty one counts as unset.
            texts = {key: os.environ.get(variable_of(key), "").strip() for key in keys}
            if isinstance(param, OneOrMore) and (texts[keys[0]] or keys[0] in table):
                # Both ends see the same variables, so the plural is then the other end's.
                texts[keys[1]] = ""
            given = [key for key in keys if texts[key]] or [key for key in keys if key in table]
            if not given:
                continue
            key, text = given[0], texts[given[0]]
            self._origins[param] = variable_of(key) if text else f"{file}: {self._section}.{key}"
            folder, one = Path(file or "").absolute().parent, key != key_of(param)
            try:
                if len(given) > 1:
                    raise RrvqError(f"does not go with {given[1]}")
                if text:
                    value = [text] if one else from_variable(param, text)
                elif one:
                    value = [_text(param, table[key])]
                else:
                    value = from_file(param, key, table[key], folder)
            except RrvqError as error:
                raise click.UsageError(f"{self._origins[param]}: {error}") from None
            values[param.name or key] = value
        # As click's defaults, they yield to the command line and pass the same checks.
        ctx.default_map = values

    def _read(self, file: Path) -> Mapping[str, Any]:
        from rrvq_common.runtime.toml_file import read_toml

        document = read_toml(file)
        for section, table in document.items():
            if section not in SECTIONS:
                advice = _suggestion(section, SECTIONS) if isinstance(table, dict) else ""
                advice = advice or ": settings go under [headend] or [receiver]"
                raise click.UsageError(f"{file}: unknown key {section}{advice}")
            if not isinstance(table, dict):
                raise click.UsageError(f"{file}: {section} must be a table: write [{section}]")
            known = self._keys_of(section)
            if (key := next((key for key in table if key not in known), None)) is not None:
                homes = [other for other in SECTIONS if key in self._keys_of(other)]
                advice = _suggestion(key, known) or "".join(f": it is for [{h}]" for h in homes)
                advice = advice or f": see `rrvq {section} --help`"
                raise click.UsageError(f"{file}: unknown key {section}.{key}{advice}")
        if self._section not in document:
            raise click.UsageError(f"{file} has no [{self._section}] section")
        return document[self._section]

    def _warn_of_misspelt_variables(self) -> None:
        """Warn of each variable whose name is close to a setting's.

        Others pass: Kubernetes sets some for each service whose name begins with rrvq.
        """
        names = {name.removeprefix(_PREFIX) for name in os.environ if name.startswith(_PREFIX)}
        own = [key.upper() for key in self._settings]
        for name in sorted(names - {*own, "CONFIG", "TOKEN"}):
            close = difflib.get_close_matches(name, own, 1, 0.85)
            if close and not any(name.lower() in self._keys_of(each) for each in SECTIONS):
                log.warning("%s is ignored: did you mean %s?", _PREFIX + name, _PREFIX + close[0])


def _suggestion(word: str, known: Collection[str]) -> str:
    close = nearest(word, known)
    return f": did you mean {close}?" if close else ""


def from_variable(param: click.Parameter, text: str) -> str | list[str]:
    """An option's value from a variable. A repeatable option's is split as in a shell."""
    if not param.multiple:
        return text
    try:
        return shlex.split(text)
    except ValueError as error:
        raise RrvqError(str(error).lower()) from None


def from_file(param: click.Parameter, key: str, value: object, folder: Path) -> str | list[str]:
    """An option's value from a TOML file, as the command line would give it.

    Relative paths start from `folder`. A repeatable NAME=VALUE option is a table, or a list of
    names alone.
    """
    if not param.multiple:
        return _single(param, key, value, folder)
    if "=" not in (param.metavar or ""):
        values = value if isinstance(value, list) else [value]
        return [_single(param, key, each, folder) for each in values]
    if isinstance(value, str) and value.lower().endswith((".m3u", ".m3u8")):
        raise RrvqError("must be a table: an M3U list goes under the key channel_list")
    if isinstance(value, list) and value and "=" not in str(value):
        return [_text(param, each) for each in value]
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
    text = _text(param, value)
    if isinstance(param.type, click.Path) or (key == "db" and is_database_path(text)):
        return str(folder / os.path.expanduser(text))
    if key == "db" and _RELATIVE_SQLITE.match(text):
        from sqlalchemy import make_url

        url = make_url(text)
        return str(url.set(database=str(folder / os.path.expanduser(url.database or ""))))
    if key in ("source", "channels"):
        source = parse_source(text)
        if source.scheme and source.ca:
            path = quote(str(folder / os.path.expanduser(source.ca)))
            return re.sub(r"(?<=[#&,]ca=)[^#&,]*(?!.*[#&,]ca=)", path, text)
        if not (source.scheme or source.is_standard_input or text.startswith(("file:", "pipe:"))):
            path = os.path.join(folder, os.path.expanduser(text))
            # As it stands, an address without its scheme is told what to add.
            return text if is_bare_address(source.location) and not os.path.exists(path) else path
    return text


def _text(param: click.Parameter, value: object) -> str:
    """A TOML value as text, if its type suits the option.

    Numbers go on as text, or click would cut 2.5 down to a whole number unasked.
    """
    kinds: tuple[type, ...]
    if isinstance(param.type, click.types.BoolParamType):
        kinds, wanted = (bool, str), "true or false"
    elif isinstance(param.type, click.types.IntParamType | click.types.FloatParamType):
        kinds, wanted = (int, float, str), "a number"
    else:
        kinds, wanted = (str, int, datetime.datetime, datetime.date), "text in quotes"
    # The exact type, since a bool is an int. TOML has nan, which alone differs from itself.
    if type(value) not in kinds or value != value:
        raise RrvqError(f"must be {wanted}")
    text = str(value).strip()
    if not text:
        raise RrvqError("is empty: leave it out, or give it a value")
    # In double quotes, TOML reads the \t of a Windows path as a tab.
    if re.search(r"[\x00-\x1f]", text):
        raise RrvqError("has a control character: put a path with backslashes in 'single quotes'")
    return text
