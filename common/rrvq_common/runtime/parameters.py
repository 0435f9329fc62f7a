"""How every command reads its parameters: forgiving of spelling, and strict about meaning."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_duration, parse_number
from rrvq_common.wire import complete_address


@contextmanager
def _as_bad_parameter(param: click.Parameter | None, ctx: click.Context | None) -> Iterator[None]:
    try:
        yield
    except RrvqError as error:
        raise click.BadParameter(str(error), ctx, param) from None


class Number(click.FloatRange):
    """A number in a range, with a decimal point or comma."""

    def read(self, text: str) -> float:
        return parse_number(text)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with _as_bad_parameter(param, ctx):
            number = self.read(value) if isinstance(value, str) else value
        return super().convert(number, param, ctx)


class Percent(Number):
    """A number from 0 to 100, with or without its sign."""

    def __init__(self) -> None:
        super().__init__(0, 100)

    def read(self, text: str) -> float:
        return parse_number(text.strip().removesuffix("%"))


class Duration(Number):
    """A length of time such as 5m. A bare number, the range and the result are in `unit_s`."""

    def __init__(self, least: float = 0, most: float | None = None, *, unit_s: int = 1) -> None:
        super().__init__(least, most, min_open=least == 0)
        self._unit_s = unit_s

    def read(self, text: str) -> float:
        return parse_duration(text, self._unit_s)


class WholeDuration(click.IntRange):
    """A `Duration` that is a whole number of its units."""

    def __init__(self, least: int, most: int | None = None, *, unit_s: int = 1) -> None:
        super().__init__(least, most)
        self._length = Duration(least, most, unit_s=unit_s)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not (length := self._length.convert(value, param, ctx)).is_integer():
            self.fail(f"{value!r} is not a valid integer.", param, ctx)
        return int(length)


class Address(click.ParamType):
    """HOST:PORT, which may begin with the service's scheme and leave out its usual port."""

    name = "text"

    def __init__(self, scheme: str, usual_port: int | None = None) -> None:
        self._scheme, self._usual_port = scheme, usual_port

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with _as_bad_parameter(param, ctx):
            # An empty one, as from a script's unset variable, means none.
            return value and complete_address(value, self._scheme, self._usual_port)


class Checked(click.Command):
    """A command whose choices take any case, and whose options cannot contradict themselves.

    click would let the last of two values win without a word.
    """

    def __init__(self, command: click.Command, *first: click.Parameter) -> None:
        super().__init__(
            command.name,
            context_settings=command.context_settings,
            callback=command.callback,
            params=[*first, *map(_forgiving, command.params)],
            help=command.help,
            short_help=command.short_help,
            epilog=command.epilog,
            hidden=command.hidden,
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        single = [p for p in self.params if isinstance(p, click.Option) and not p.multiple]
        given = self._every_value(ctx, args)
        for option in single:
            texts = given.get(option.name or "")
            if isinstance(texts, list) and len(set(texts)) > 1:
                first, *others = (option.type.convert(text, option, ctx) for text in texts)
                if any(other != first for other in others):
                    # Without the values: a database's URL may hold a password.
                    names = " or ".join([*option.opts, *option.secondary_opts])
                    raise click.UsageError(f"{names} is given twice with different values")
        return super().parse_args(ctx, args)

    def _every_value(self, ctx: click.Context, args: list[str]) -> dict[str, Any]:
        """The command line as click splits it, were every option repeatable."""
        params = list(map(copy.copy, self.params))
        for param in params:
            param.multiple = isinstance(param, click.Option)
        return click.Command(self.name, params=params).make_parser(ctx).parse_args(list(args))[0]


def _forgiving(param: click.Parameter) -> click.Parameter:
    param, kind = copy.copy(param), param.type
    if isinstance(kind, click.Choice):
        param.type = click.Choice(kind.choices, case_sensitive=False)
    elif type(kind) is click.FloatRange:
        param.type = Number(kind.min, kind.max, min_open=kind.min_open, max_open=kind.max_open)
    return param
