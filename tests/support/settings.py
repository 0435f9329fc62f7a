"""What a command would run with, found without running it."""

import logging
import sys
import threading

import click
import pytest

from rrvq_common.runtime import logs
from rrvq_common.runtime.cli import rrvq


def command_named(name):
    return rrvq.get_command(click.Context(rrvq), name)


def settings(name, *arguments):
    """The log's settings take effect as they are read, so this undoes them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logs, "_handler", logs._Handler())
        patch.setattr(logs, "_PACKAGES", ())
        patch.setattr(logging, "captureWarnings", lambda capture: None)
        patch.setattr(sys, "excepthook", sys.excepthook)
        patch.setattr(threading, "excepthook", threading.excepthook)
        return command_named(name).make_context(name, list(arguments)).params
