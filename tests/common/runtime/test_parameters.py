"""What people type, on the command line, in variables and in a settings file."""

import math

import click
import pytest

from rrvq_common.runtime.cli import rrvq
from rrvq_lab.impair.loss import PatternLoss, RandomLoss, parse_loss
from rrvq_lab.impair.playout import Outage, parse_outage
from support.processes import error_line, running_headend
from support.settings import settings


def commands(group=rrvq):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield from commands(command) if isinstance(command, click.Group) else [command]


@pytest.mark.parametrize(
    ("call", "name", "value"),
    [
        ("receiver a --headend=tv.example.net", "headend", "tv.example.net:7450"),
        ("receiver a --duration=5m --duration=300", "duration_s", 300),
        ("receiver a --max-kbps=7,5", "max_kbps", 7.5),
        ("receiver a --start-time=1970/1/2", "start_time", 86_400),
        ("headend --channel=a=b --listen=localhost", "listen", "localhost:7450"),
        ("headend --channel=a=b --web=http://localhost/", "web", "localhost:7451"),
        ("headend --channel=a=b --detail-days=36h", "detail_days", 1.5),
        ("web --listen=localhost", "listen", "localhost:7451"),
        ("report --format=JSON --format=json", "output_format", "json"),
        ("compare a b --profile=Paper", "profile", "paper"),
        ("impair a b --reorder=0,5%", "reorder", 0.5),
        ("impair a b --duration=1m", "duration", 60),
        ("certificate a --days=2w", "days", 14),
    ],
)
def test_usual_spellings_are_understood(call, name, value):
    assert settings(*call.split())[name] == value


def test_variables_and_files_take_the_same_spellings(tmp_path, monkeypatch):
    file = tmp_path / "rrvq.toml"
    file.write_text(
        '[receiver]\nsource = "239.1.1.1:1234"\ndb = "a.db"\nheadend = "tv"\nduration = "5m"'
    )
    names = ("source", "db", "headend", "duration_s")
    found = settings("receiver", f"--config={file}")
    assert [found[each] for each in names] == ["239.1.1.1:1234", f"{tmp_path}/a.db", "tv:7450", 300]
    monkeypatch.setenv("RRVQ_HEADEND", "grpc://other:9")
    monkeypatch.setenv("RRVQ_DURATION", "1,5h")
    found = settings("receiver", f"--config={file}")
    assert (found["headend"], found["duration_s"]) == ("other:9", 5400)


def two_values(option):
    kind = option.type
    if isinstance(kind, click.Choice):
        return kind.choices[:2]
    if isinstance(kind, click.types.IntParamType | click.types.FloatParamType):
        least = math.ceil(getattr(kind, "min", None) or 1)
        return least, least + 1
    return ("a:1", "a:2") if option.metavar == "HOST:PORT" else ("one", "other")


def test_no_option_of_any_command_takes_two_different_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("one", "other"):
        (tmp_path / name).touch()
    tried = set()
    for command in commands():
        needed = ["one"] * sum(isinstance(each, click.Argument) for each in command.params)
        for option in command.params:
            if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                name = option.opts[0]
                given = [f"{name}={value}" for value in two_values(option)]
                with pytest.raises(click.UsageError, match=f"{name}.* is given twice|is a file"):
                    command.make_context(command.name, [*given, *needed])
                tried.add((command.name, name))
    assert {("report", "--policy"), ("issue", "--db"), ("soak", "--loss")} <= tried


def test_a_loss_may_have_a_decimal_comma_unless_a_file_has_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert parse_loss("0,5") == parse_loss("0,5 %") == RandomLoss(0.5)
    for name in ("0,5", "0.5"):
        (tmp_path / name).write_text("01")
    assert (parse_loss("0,5"), parse_loss("0.5")) == (PatternLoss("01"), RandomLoss(0.5))


def test_an_outage_takes_units():
    assert parse_outage("1m:2,5:1h") == Outage(60, 2.5, 3600)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("receiver a.ts --frames=f.csv", "--frames cannot be written as .csv"),
        ("compare a.ts a.ts --save-pictures=p.MP4", "end its name in .y4m"),
        ("impair a.ts b.mp4 --loss=1", "TARGET cannot be written as .mp4"),
        ("impair a.ts 127.0.0.1:1234 --loss=1", "write udp://127.0.0.1:1234"),
    ],
)
def test_an_output_that_would_be_something_else_is_refused(call, words, tmp_path):
    assert words in error_line(*call.split(), cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_receiver_is_told_the_nearest_channel(stream, tmp_path):
    with running_headend({"Sport HD": stream("h264")}) as headend:
        options = ["--channel=sprot hd", f"--headend=grpc://{headend.address}", "--db=a.db"]
        line = error_line("receiver", stream("h264"), *options, cwd=tmp_path)
    assert "no channel 'sprot hd': did you mean 'Sport HD'?" in line
