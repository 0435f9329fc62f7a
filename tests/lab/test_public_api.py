"""`import rrvq`."""

import inspect
import json
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from importlib.resources import files

import pytest
from click.testing import CliRunner

import rrvq
from rrvq_common.storage.store import open_store
from rrvq_headend.commands.report import report as command
from rrvq_lab import api
from support import troubled_homes
from support.checkout import ROOT

POLICY = ROOT / "docs" / "policy.toml"
END = datetime(2027, 3, 1, 12, 5, tzinfo=UTC)
OPTION_OF = {"start": "from", "end": "to", "labels": "label", "group_by": "group-by"}


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('api')}/results.db"
    with open_store(url) as store:
        troubled_homes.fill(store, int(END.timestamp()))
    return url


def as_json(value):
    if is_dataclass(value):
        return {field.name: as_json(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, list):
        return list(map(as_json, value))
    if isinstance(value, datetime):
        return value.isoformat()
    return str(value) if isinstance(value, Decimal) else value


def packages_loaded_by(code):
    """Those beyond the standard library, in a new interpreter."""
    script = f"import sys\nbefore = set(sys.modules)\n{code}\nprint(*set(sys.modules) - before)"
    names = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names


def test_importing_loads_no_library():
    loaded = packages_loaded_by("from rrvq import *; import rrvq_lab.api")
    assert loaded == {"rrvq", "rrvq_common", "rrvq_lab"}


def test_a_report_loads_nothing_for_video(db):
    loaded = packages_loaded_by(f"import rrvq; rrvq.report({db!r})")
    assert "sqlalchemy" in loaded and not loaded & {"av", "numba", "scipy", "rrvq_receiver"}


def test_the_first_name_of_the_api_has_the_same_objects():
    assert all(getattr(api, name) is getattr(rrvq, name) for name in api.__all__)
    assert set(api.__all__) == {"compare", "Comparison", "RrvqError"}


@pytest.mark.parametrize("name", rrvq.__all__)
def test_a_public_name_is_typed_and_documented(name):
    # A type checker sees neither what `__getattr__` makes, nor into a package without the marker.
    package = vars(rrvq)[name].__module__.partition(".")[0]
    assert files(package).joinpath("py.typed").is_file()
    assert re.search(rf"`{name}\b", (ROOT / "docs/reference/api.md").read_text())


def test_report_takes_the_commands_options():
    of_the_output = {"--format", "--output", "--fail-on-breach"}
    parameters = inspect.signature(rrvq.report).parameters
    options = {option.opts[0] for option in command.params} - of_the_output
    assert {f"--{OPTION_OF.get(name, name)}" for name in parameters} == options
    defaults = {option.name: option.default for option in command.params}
    assert all(parameters[name].default == defaults[name] for name in ("db", "incidents"))


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"policy": POLICY},
        {"policy": POLICY, "start": "2027-03-01T13:01", "end": END, "incidents": 1},
        {"start": date(2027, 3, 1), "channel": "one", "receiver": "outage"},
    ],
)
def test_the_results_hold_exactly_what_the_json_does(db, arguments):
    """If the JSON has gained a key, give its type in lab/rrvq/_report.py a field of that name."""
    options = [f"--{OPTION_OF.get(name, name)}={value}" for name, value in arguments.items()]
    printed = json.loads(
        CliRunner().invoke(command, ["--db", db, "--format=json", *options]).stdout
    )
    assert printed["incidents"] and printed["rows"][0]["targets"]
    assert as_json(rrvq.report(db, **arguments)) == printed


def test_times_and_money_have_their_own_types(db):
    found = rrvq.report(db, policy=POLICY, receiver="outage")
    (row,) = found.rows
    assert (row.end, row.unavailable_s, row.verdict) == (END, 30, "breached")
    assert found.breached and found.credit == row.credit == Decimal("49.90")
    assert not rrvq.report(db, channel="two").breached


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"receiver": "nobody"}, "no results for the receiver 'nobody'"),
        ({"start": "soon"}, "'soon' is not a date"),
        ({"start": END, "end": END}, "must end after it starts"),
        ({"policy": POLICY, "start": datetime.fromisoformat("2027-10-31T02:30")}, "add an offset"),
        ({"policy": "absent.toml"}, "absent.toml"),
        ({"incidents": -1}, "0 or more"),
        ({"db": "sqlite:///absent.db"}, "absent.db"),
    ],
)
def test_an_unusable_input_names_its_cause(db, arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rrvq.RrvqError, match=cause):
        rrvq.report(**{"db": db} | arguments)
    assert not list(tmp_path.iterdir())
