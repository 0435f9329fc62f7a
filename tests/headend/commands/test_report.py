import csv
import io
import json
from dataclasses import replace

import pytest
from click.testing import CliRunner
from rich.cells import cell_len

import rrvq
from rrvq_common.errors import RrvqError
from rrvq_common.storage.store import open_store
from rrvq_headend.commands.report import report
from support.checkout import ROOT
from support.sample_seconds import T0, clean, damaged, unmeasured
from support.troubled_homes import fill_upstream

POLICY = ROOT / "docs" / "policy.toml"
LONG_NAME = "東京の家 " * 30


def run(*arguments, status=0):
    result = CliRunner().invoke(report, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status
    return result.stdout


def rows(url, *arguments):
    return json.loads(run("--db", url, "--format", "json", *arguments))["rows"]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('report')}/results.db"
    with open_store(url) as store:
        mixed = [clean(0), damaged(1), unmeasured(2), unmeasured(5, frames=20), unmeasured(1)]
        store.save("[bold]attic", "one", mixed)
        good = [replace(clean(offset), score=4.5) for offset in range(100)]
        store.save("cellar", "one", good)
        store.save("cellar", "two", [*good[:90], *map(damaged, range(90, 100))])
        store.save("=1+1;@x", LONG_NAME, [unmeasured(0)])
    return url


def test_json_gives_the_totals(url):
    blind, mixed, intact, _ = rows(url)
    expected = {
        "receiver": "[bold]attic",
        "start": "2027-01-15T08:00:00+00:00",
        "end": "2027-01-15T08:00:06+00:00",
        "measured_s": 2,
        "no_reference_s": 2,
        "unmeasured_s": 2,
        "errored_s": 1,
        "severely_errored_s": 0,
        "unavailable_s": 0,
        "availability": 1,
        "met": None,
        "verdict": "not enough data",
        "damaged_frames": 7,
        "missing_frames": 2,
        "mean_mse": 32.5125,
        "worst_psnr_db": pytest.approx(30),
        "set_aside_results": 1,
    }
    assert {key: mixed[key] for key in expected} == expected
    assert (intact["mean_mse"], intact["mean_psnr_db"], intact["met"]) == (0, None, True)
    assert (blind["mean_mse"], blind["availability"], blind["no_reference_s"]) == (None, None, 1)


def test_the_example_policy_gives_verdicts_and_credits(url):
    found = json.loads(run("--db", url, "--format", "json", "--policy", POLICY))
    outcomes = [(row["met"], row["credit"]) for row in found["rows"]]
    assert outcomes == [(None, None), (None, None), (True, "0.00"), (False, "12.48")]
    assert found["credit"] == "12.48" and found["policy"]["time_zone"] == "Europe/Berlin"
    assert found["incidents"][0]["start"] == "2027-01-15T09:01:30+01:00"


def test_times_are_in_the_policys_zone_unless_they_say_otherwise(url):
    chosen = ("--policy", POLICY, "--receiver", "cellar", "--channel", "two")
    (row,) = rows(url, *chosen, "--from", "2027-01-15 09:01", "--to", "2027-01-15T08:01:35Z")
    assert (row["measured_s"], row["errored_s"], row["unmeasured_s"]) == (35, 5, 0)
    (row,) = rows(url, *chosen, "--from", "2027-03-28", "--to", "2027-03-29")
    assert (row["unmeasured_s"], row["met"]) == (23 * 3600, None)
    (row,) = rows(url, *chosen, "--from", "2028-01-01")
    assert row["start"] == row["end"]


def test_the_table_fits_and_shows_names_as_they_are(url):
    text = run("--db", url, "--policy", POLICY)
    assert max(map(cell_len, text.splitlines())) <= 100 and text.count("東") == 60
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "cellar two 100.000 0 10 0 breached 12.48" in lines
    assert "[bold]attic one 2 2 2 0 33.0 -" in lines
    assert "cellar, two: errored seconds 10.0000%, target at most 1%" in lines
    assert "cellar two 2027-01-15 09:01:30 10 10 transmission -" in lines
    assert "set aside" in text


def test_csv_holds_no_formula_and_opens_as_unicode(url, tmp_path):
    assert run("--db", url, "--format", "csv", "--output", tmp_path / "a.csv") == ""
    text = (tmp_path / "a.csv").read_bytes().decode()
    assert text[0] == "\ufeff"
    first, *_, last = csv.DictReader(io.StringIO(text[1:]))
    assert (first["receiver"], first["channel"], first["met"]) == ("'=1+1;'@x", LONG_NAME, "")
    assert (last["met"], last["missed_targets"]) == ("false", "errored_percent")


def test_every_format_tells_upstream_trouble_apart(tmp_path):
    url = f"sqlite:///{tmp_path}/live.db"
    with open_store(url) as store:
        fill_upstream(store, T0)
    names = (
        "receiver",
        "verdict",
        "upstream_s",
        "excused_s",
        "unavailable_s",
        "upstream_incidents",
    )
    expected = [
        ["cut", "breached", 34, 34, 20, 2],
        ["far", "met", 19, 19, 0, 2],
        ["near", "met", 34, 34, 0, 2],
        ["new", "never started", 0, 0, 0, 0],
    ]
    assert [[row[name] for name in names] for row in rows(url)] == expected
    sheet = csv.DictReader(io.StringIO(run("--db", url, "--format", "csv")))
    assert [[row[name] for name in names] for row in sheet] == [[*map(str, it)] for it in expected]

    text = run("--db", url)
    assert max(map(cell_len, text.splitlines())) <= 100
    delivery, upstream = " ".join(text.split()).split("Upstream incidents")
    assert "near live 300 0 0 0 inf 4.45 34" in delivery and "not in the contract yet" in delivery
    assert "cut live 2027-01-15 07:55:40 20 20 no signal" in delivery
    assert upstream.count("3 of 3 at once") == 2

    (tmp_path / "a.toml").write_text('origins = ["delivery", "upstream"]')
    near = rows(url, "--policy", tmp_path / "a.toml")[2]
    assert [near[name] for name in names] == ["near", "breached", 34, 0, 30, 2]
    assert (near["errored_s"], near["severely_errored_s"]) == (4, 0)


def test_maintenance_for_an_unknown_channel_is_pointed_out(url, tmp_path, caplog):
    (tmp_path / "a.toml").write_text(POLICY.read_text().replace('["one"]', '["one", "Two"]'))
    run("--db", url, "--policy", tmp_path / "a.toml")
    assert "'Two'" in caplog.text and "'one'" not in caplog.text


def test_only_a_breach_fails(url):
    assert "breached" in run("--db", url, "--fail-on-breach", status=3)
    assert "not enough data" in run("--db", url, "--fail-on-breach", "--channel", "one")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--from", "01/02/2027"], "not a date"),
        (["--from", "2027-01-02", "--to", "2027-01-02"], "must end after"),
        (["--policy", POLICY, "--to", "2027-10-31T02:30"], "skip or repeat"),
        (["--receiver", "celar"], "no results for the receiver 'celar'"),
        (["--policy", "absent.toml"], "cannot read absent.toml"),
    ],
)
def test_wrong_calls_name_the_cause(url, arguments, cause):
    with pytest.raises(RrvqError, match=cause):
        run("--db", url, *arguments)


def test_the_output_never_replaces_the_database(url):
    with pytest.raises(RrvqError, match="would overwrite"):
        run("--db", url, "--output", url.removeprefix("sqlite:///"))


def test_a_missing_file_is_an_error_and_is_not_created(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RrvqError, match=r"rrvq-headend\.db: there is no such file"):
        run()
    assert list(tmp_path.iterdir()) == []


def test_an_empty_database_says_what_to_do(tmp_path):
    url = f"sqlite:///{tmp_path}/empty.db"
    open_store(url).close()
    assert "rrvq receiver" in run("--db", url)
    assert rows(url) == []


def test_a_period_by_name_is_the_same_in_python(url):
    path = url.removeprefix("sqlite:///")
    row = rows(path, "--period", "2027-01", "--policy", POLICY)[1]
    assert row == rows(url, "--from", "2027/1/1", "--to", "2027-02", "--policy", POLICY)[1]
    same = rrvq.report(path, period="2027-01", policy=POLICY).rows[1]
    assert (same.start.isoformat(), same.end.isoformat()) == (row["start"], row["end"])
    assert same.measured_s + same.no_reference_s == 4


def test_mistyped_names_are_told_the_nearest(url):
    with pytest.raises(RrvqError, match=r"'Celar' .* did you mean 'cellar' and 'two'\?"):
        rrvq.report(url, receiver="Celar", channel="tow")


@pytest.mark.parametrize("given", ["r.xlsx", "r.PDF --format=html", "r.unheard"])
def test_an_ending_that_we_lack_is_refused(url, tmp_path, given):
    name, *more = given.split()
    with pytest.raises(RrvqError, match=name[1:].lower()):
        run("--db", url, "--output", tmp_path / name, *more)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("name", ["r.htm", "r.txt", "r.2027-01", "r"])
def test_other_endings_give_what_they_suggest(url, tmp_path, name):
    run("--db", url, "--output", tmp_path / name)
    text = (tmp_path / name).read_text()
    assert "<html" in text if name == "r.htm" else text == run("--db", url)
