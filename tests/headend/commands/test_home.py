# ruff: noqa: F811
from datetime import date

import click
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.storage import homes, tokens
from rrvq_common.storage.store import open_store
from rrvq_headend.commands import home as commands
from support.databases import database_url  # noqa: F401
from support.processes import run_rrvq
from support.sample_seconds import clean


def run(url, *arguments):
    commands.home.main([*map(str, arguments), "--db", url], standalone_mode=False)


def stored(url):
    with open_store(url) as store, store.database.reading() as connection:
        return homes.read(connection)


def with_homes(url):
    with open_store(url) as store:
        for name in ("attic", "cellar"):
            store.save(name, "one", [clean(0)])
        tokens.issue(store, "shed")
    return url


@pytest.fixture
def url(tmp_path):
    return with_homes(str(tmp_path / "results.db"))


def test_labels_and_days_are_set_removed_and_listed(database_url, capsys):
    url = with_homes(database_url)
    run(url, "set", "attic", "Region= north ", "model=x1", "--contract-start", "2027/1/5")
    run(url, "set", "attic", "model=", "network=a=b", "--contract-end", "2027-12-31")
    run(url, "set", "attic", "--contract-start", "")
    expected = homes.Home("attic", {"network": "a=b", "region": "north"}, None, date(2027, 12, 31))
    assert stored(url) == {"attic": expected}
    run(url, "list")
    assert [line.split() for line in capsys.readouterr().out.splitlines()] == [
        ["receiver", "network", "region", "contract_start", "contract_end", "retired"],
        ["attic", "a=b", "north", "-", "2027-12-31", "-"],
        ["cellar", *"-----"],
        ["shed", *"-----"],
    ]
    run(url, "list", "--label", "region=")
    assert "attic" not in capsys.readouterr().out


def test_an_import_changes_only_its_own_homes_and_columns_or_nothing(database_url, tmp_path):
    url, file = with_homes(database_url), tmp_path / "homes.csv"
    run(url, "set", "attic", "region=north", "model=x1", "--contract-start", "2027-03-01")
    run(url, "set", "shed", "region=east")
    before = stored(url)
    file.write_text("home,region,contract_end\ncellar,south,\nattic,,2027-02-28\n")
    with pytest.raises(RrvqError, match="would end on 2027-02-28, before it starts"):
        run(url, "import", file)
    assert stored(url) == before
    file.write_text("home,region\ncellar,south\nattic,\n")
    run(url, "import", file)
    assert stored(url) == before | {
        "attic": homes.Home("attic", {"model": "x1"}, date(2027, 3, 1)),
        "cellar": homes.Home("cellar", {"region": "south"}),
    }


def test_an_export_runs_no_formula_and_fills_another_database(url, tmp_path):
    run(url, "set", "attic", "note==1+1", "--contract-end", "2027-12-31")
    run(url, "retire", "attic", "--at", "2027-01-15T08:00")
    run(url, "export", file := tmp_path / "homes.csv")
    assert file.read_bytes().decode().splitlines()[:2] == [
        "\ufeffreceiver,note,contract_start,contract_end,retired",
        "attic,'=1+1,,2027-12-31,2027-01-15T08:00:00+00:00",
    ]
    open_store(other := str(tmp_path / "other.db")).close()
    run(other, "import", file)
    assert stored(other)["attic"] == stored(url)["attic"]


def test_slips_are_warned_of(url, tmp_path, caplog):
    (file := tmp_path / "homes.csv").write_text(
        "id,region,contract_begin\nattic,north\ncelar,North"
    )
    run(url, "import", file)
    for words in ("did you mean 'cellar'", "spelt North and north", "'contract_begin' is taken"):
        assert words in caplog.text


def test_retiring_again_keeps_the_first_time(url, tmp_path):
    (policy := tmp_path / "policy.toml").write_text('time_zone = "Europe/Berlin"')
    run(url, "retire", "attic", "--at", "2020-01-01", "--policy", policy)
    run(url, "retire", "attic", "cellar")
    assert stored(url)["attic"].retired == 1_577_833_200 < stored(url)["cellar"].retired
    run(url, "retire", "attic", "--undo")
    assert stored(url)["attic"].retired is None


def test_erasing_waits_until_headends_have_seen_the_token_revoked(url, monkeypatch):
    def last_upload(_):
        with open_store(url) as store:
            assert not tokens.valid(store)
            store.save("shed", "one", [clean(0)])
            uploads.append("shed")

    uploads = []
    monkeypatch.setattr(commands.time, "sleep", last_upload)
    run(url, "erase", "shed", "attic", "--yes")
    with open_store(url) as store, store.database.reading() as connection:
        assert (homes.names(connection), uploads) == ({"cellar"}, ["shed"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("set", "attic"), "give a label"),
        (("set", "attic", "north"), "not a label like"),
        (("set", "attic", "a=1", "A=2"), "given twice"),
        (("set", "attic", "contract start=1"), "meaning of its own"),
        (("set", "attic", "--contract-end", "1/2/2027"), "several ways"),
        (("list", "--label", "region=north"), "no home has the label"),
        (("export", "homes.xlsx"), "cannot be written as .xlsx"),
        (("export", "results.db"), "would overwrite"),
        (("retire", "attic", "celar"), "did you mean 'cellar'"),
        (("erase", "attic", "celar", "--yes"), "did you mean 'cellar'"),
        (("erase", "attic"), "add --yes"),
    ],
)
def test_a_wrong_call_changes_nothing(url, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((RrvqError, click.UsageError), match=words):
        run(url, *arguments)
    with open_store(url) as store:
        assert (stored(url), len(store.latest())) == ({}, 2)


def test_it_finds_the_database_in_the_headends_settings(url, tmp_path):
    (settings := tmp_path / "rrvq.toml").write_text('[headend]\ndb = "results.db"')
    run_rrvq("home", "set", "attic", "region=north", "--config", settings)
    assert stored(url)["attic"].labels == {"region": "north"}
