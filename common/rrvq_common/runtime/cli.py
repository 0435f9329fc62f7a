"""The `rrvq` command. Packages add theirs through the entry-point group `rrvq.commands`."""

from __future__ import annotations

import copy
import logging
import os
import sys
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import NoReturn

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime import logs
from rrvq_common.runtime.options import LOG_OPTIONS
from rrvq_common.runtime.parameters import Checked
from rrvq_common.runtime.reloading import cause_of
from rrvq_common.runtime.settings import SECTIONS, Configured, keys_of_param

COMMAND_GROUP = "rrvq.commands"
_SERVICES = (*SECTIONS, "web")
# These commands work on the headend's database, and so take some of its settings.
_BORROWERS = ("alarm", "database", "home", "report", "token", "web")
_BORROWED = ("db", "policy", "log_format", "log_level")
log = logging.getLogger(__name__)


class _LazyGroup(click.Group):
    """A group that imports a command only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(entry_points(group=COMMAND_GROUP).names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = _load(cmd_name)
        if command and cmd_name in SECTIONS:
            return Configured(command, cmd_name, _keys_of)
        return command and _each(command, _borrowing if cmd_name in _BORROWERS else Checked)


def _load(name: str) -> click.Command | None:
    found = entry_points(group=COMMAND_GROUP, name=name)
    command = next((copy.copy(entry.load()) for entry in found), None)
    if command and name in _SERVICES:
        command.params = [*command.params, *LOG_OPTIONS]
    return command


def _keys_of(section: str) -> set[str]:
    command = _load(section)
    keys = {key for param in (command.params if command else ()) for key in keys_of_param(param)}
    return keys.union(_BORROWED) if section == "headend" else keys


def _each(command: click.Command, wrap: Callable[[click.Command], click.Command]) -> click.Command:
    if not isinstance(command, click.Group):
        return wrap(command)
    command.commands = {name: _each(each, wrap) for name, each in command.commands.items()}
    return command


def _borrowing(command: click.Command) -> click.Command:
    return Configured(command, "headend", _keys_of, only=_BORROWED)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rrvq", prog_name="rrvq")
def rrvq() -> None:
    """Measure what each test home really saw, block by block. Try `rrvq demo` first."""


def main() -> None:
    # The matrices here are small: a BLAS thread pool would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logs.start()
    try:
        sys.exit(rrvq.main(prog_name="rrvq", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        # 128 + SIGINT, as a shell reports it.
        _fail("interrupted", 130)
    except RrvqError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(cause_of(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    log.error("%s", " ".join(message.split()))
    sys.exit(status)
