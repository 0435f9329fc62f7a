"""Lists the calls that the command line takes, or tries such a list. No command is run.

    python -m release.command_line list
    python -m release.command_line try FILE

A line is `KIND | CALL | ...`. Only calls are listed, and not click's types, so a type may widen.

    call     | CALL                                it is accepted
    default  | CALL | OPTION=VALUE                 adding the option changes nothing
    unset    | CALL | OPTION                       the option has no value, or is off
    repeats  | CALL | OPTION=A | OPTION=B          both values count
    variable | CALL | NAME=VALUE | ARGUMENT        the variable does what the argument does
    setting  | CALL | A LINE OF TOML | ARGUMENT    and so does the key in a --config file
"""

import contextlib
import io
import json
import os
import sys
import tempfile
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path
from unittest.mock import patch

import click

KINDS = ("call", "default", "unset", "repeats", "variable", "setting")
FILE = "a.ts"
# Values from the manual for what click takes as plain text, by option or else by its metavar.
TEXTS = {
    "--block": ["16", "32"],
    "--burst": ["2.5"],
    "--clean-copy": ["rtp://127.0.0.1:5002", "udp://127.0.0.1:5004"],
    "--db": ["sqlite:///a.db", "postgresql://rrvq@127.0.0.1/rrvq"],
    "--interface": ["lo", "127.0.0.1"],
    "HOST...": ["localhost", "127.0.0.1"],
    "HOST:PORT": ["127.0.0.1:7000", "[::1]:7000"],
    "ISO8601": ["2030-01-31T18:00:00Z", "2030-01-31T18:00:00", "2030-01-31T18:00:00+01:00"],
    "NAME": ["one"],
    "NAME=SOURCE": [f"one={FILE}", "two=udp://127.0.0.1:5002"],
    "PERCENT|PATTERN_FILE": ["0.5", FILE],
    "START:LENGTH[:EVERY]": ["5:2", "5:2:30"],
    "TIME": ["2027-03-01", "2027-03-01T12:00:00+01:00"],
    "hosts": ["localhost"],
    "name": ["one"],
    "targets": ["rtp"],
}


def root():
    (script,) = distribution("rrvq").entry_points.select(group="console_scripts", name="rrvq")
    found = vars(import_module(script.module)).values()
    return next(each for each in found if isinstance(each, click.Group))


def context(words):
    """The parsed call. Options that act as they are read, as the log's do, keep their value."""
    command, parent, name, words = root(), None, "rrvq", list(words)
    while isinstance(command, click.Group) and words and not words[0].startswith("-"):
        parent = click.Context(command, parent, name, **command.context_settings)
        name = words.pop(0)
        if (command := command.get_command(parent, name)) is None:
            raise click.UsageError(f"there is no command {name}")
    for param in command.params:
        if any(option.startswith("--log-") for option in param.opts):
            param.callback, param.expose_value = None, True
    with contextlib.redirect_stdout(io.StringIO()):
        return command.make_context(name, words, parent)


def values(*words):
    """What the command would get. A file's paths are absolute, so the folder is taken out."""
    found = context(words).params
    return {name: repr(value).replace(f"{Path.cwd()}/", "") for name, value in found.items()}


def holds(kind, call, *details):
    words = call.split()[1:]
    match kind, *details:
        case ("call",):
            with contextlib.suppress(click.exceptions.Exit):
                context(words)
            return True
        case "default", option:
            return values(*words) == values(*words, option)
        case "unset", option:
            parsed = context(words)
            found = [parsed.params[p.name] for p in parsed.command.params if option in p.opts]
            return len(found) == 1 and any(found[0] is x or found[0] == () for x in (None, False))
        case "repeats", first, second:
            return values(*words, first, second) not in (values(*words, x) for x in details)
        case "variable", assignment, argument:
            expected = values(*words, argument)
            with patch.dict(os.environ, [assignment.split("=", 1)]):
                return values(*words) == expected
        case "setting", line, argument:
            Path("settings.toml").write_text(line)
            by_option = values(*words, "--config=settings.toml")
            with patch.dict(os.environ, RRVQ_CONFIG="settings.toml"):
                by_variable = values(*words)
            return by_option == by_variable == values(*words, argument)
    raise ValueError(f"no such kind of line: {kind}")


def failure(line):
    try:
        return None if holds(*line.split(" | ")) else "no longer so"
    except click.ClickException as error:
        return error.format_message()


def samples(param):
    """Every choice, or both ends of a range, or some usual values."""
    kind = param.type
    if isinstance(kind, click.Choice):
        texts = list(map(str, kind.choices))
        return texts if kind.case_sensitive else [*texts, texts[0].upper()]
    if isinstance(kind, click.IntRange | click.FloatRange):
        step = 1 if isinstance(kind, click.IntRange) else 0.5
        ends = [kind.min + step * kind.min_open, 1000 if kind.max is None else kind.max]
        return [f"{end:.10g}" for end in dict.fromkeys([kind.min + step, *ends])]
    if isinstance(kind, click.Path):
        return [FILE if kind.file_okay else "folder"]
    if texts := TEXTS.get(param.opts[0]) or TEXTS.get(param.metavar):
        return texts
    return {"integer": ["2"], "float": ["2.5"], "text": [FILE]}[kind.name]


def argument(param, text):
    if isinstance(param, click.Argument):
        return text
    return param.opts[0] if param.is_flag else f"{param.opts[0]}={text}"


def lines_of(command, path):
    yield f"call | {path} --help"
    if isinstance(command, click.Group):
        parent = click.Context(command)
        for name in command.list_commands(parent):
            yield from lines_of(command.get_command(parent, name), f"{path} {name}")
        return

    def call(without=None):
        needed = [p for p in command.params if p.required and p is not without]
        return " ".join([path, *(argument(p, samples(p)[0]) for p in needed)])

    yield f"call | {call()}"
    params = [param for param in command.params if param.name != "config"]
    for param in params:
        flag = getattr(param, "is_flag", False)
        texts = ["true"] if flag else samples(param)
        given = [argument(param, text) for text in texts]
        if isinstance(param, click.Argument):
            if param.nargs == -1 or not param.required:
                yield f"call | {call()} {given[-1]}"
        else:
            yield from (f"call | {call(param)} {each}" for each in given)
            if param.multiple:
                yield f"repeats | {call(param)} | {given[0]} | {given[1]}"
            if not flag and isinstance(param.default, str | int | float):
                yield f"default | {call()} | {argument(param, param.default)}"
            elif not param.required and not failure(f"unset | {call()} | {param.opts[0]}"):
                yield f"unset | {call()} | {param.opts[0]}"
        if len(params) < len(command.params):
            # The default would seem to be taken from anywhere.
            text = next(each for each in texts if each != str(param.default))
            yield from settings_of(param, text, call(param))


def settings_of(param, text, call):
    """Those that work: some commands take only a few settings from the headend's."""
    key = param.opts[0].lstrip("-").replace("-", "_") + "s" * param.multiple
    section = "receiver" if call.split()[1] == "receiver" else "headend"
    value = text if text == "true" or text.replace(".", "", 1).isdigit() else json.dumps(text)
    if key == "channels":
        value = '{{ {} = "{}" }}'.format(*text.split("="))
    lines = (
        f"variable | {call} | RRVQ_{key.upper()}={text} | {argument(param, text)}",
        f"setting | {call} | {section}.{key} = {value} | {argument(param, text)}",
    )
    return [line for line in lines if call.split()[1] == section or not failure(line)]


def main(mode, file=None):
    lines = Path(file).read_text("utf-8").splitlines() if file else []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path(FILE).touch()
        if mode == "list":
            lines = ["call | rrvq --version", "call | rrvq -h", *lines_of(root(), "rrvq")]
            print(*dict.fromkeys(lines), sep="\n")
            return
        for line in lines:
            if line.partition(" | ")[0] in KINDS and (reason := failure(line)):
                print(f"{line}    ({reason})")


if __name__ == "__main__":
    main(*sys.argv[1:])
