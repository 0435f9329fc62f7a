import csv
import io
from datetime import date
from decimal import Decimal

import pytest
from click.testing import CliRunner

import rrvq
from rrvq_common.results.labels import in_common
from rrvq_common.storage import homes
from rrvq_common.storage.homes import Change
from rrvq_common.storage.store import Upload, open_store
from rrvq_headend.commands.report import report
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from support.lettered_seconds import spelt
from support.sample_seconds import T0
from support.troubled_homes import MARKUP

# 2027-01-16 begins in Berlin.
MIDNIGHT = T0 + 15 * 3600
POLICY = """
[targets]
availability_percent = 99
[penalty]
fee = 10
currency = "EUR"
tiers = [{ credit_percent = 25 }]
"""


def fill(store, texts, labels=None, start=T0):
    store.save_many([Upload(name, "one", spelt(text, start)) for name, text in texts.items()])
    homes.apply(store.database, [Change(name, own) for name, own in (labels or {}).items()])


def shared(store, **selection):
    found = build_report(store, Policy(), Selection(**selection)).incidents
    return [("".join(sorted(it.receivers)), dict(it.labels)) for it in found if it.shared]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Of 20 homes, the three in the north lose their signal together, which is too few of all."""
    folder = tmp_path_factory.mktemp("fleet")
    (folder / "policy.toml").write_text(POLICY)
    texts = dict.fromkeys("abc", "." * 40 + "N" * 20 + "." * 40)
    texts |= dict.fromkeys("defghijklmnopqrs", "." * 100) | {"t": "." * 299 + "e"}
    labels = {name: {"region": "north" if name < "d" else "south"} for name in texts}
    labels |= {"s": {"region": f"={MARKUP}"}, "t": {}}
    for name in "ad":
        labels[name]["model"] = "x1"
    with open_store(str(folder / "results.db")) as store:
        fill(store, texts, labels)
    return {"db": folder / "results.db", "policy": folder / "policy.toml"}


def printed(fleet, *arguments):
    arguments = (*arguments, *(f"--{key}={value}" for key, value in fleet.items()))
    return CliRunner().invoke(report, arguments, catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ({"Region": "north"}, "abc"),
        ({"region": ["north", None]}, "abct"),
        ({"region": ["north", "south"], "model": "x1"}, "ad"),
        ({"region": "north", "model": None}, "bc"),
    ],
)
def test_a_filter_chooses_rows_and_changes_none(fleet, labels, names):
    every = {row.receiver: row for row in rrvq.report(**fleet).rows}
    assert rrvq.report(**fleet, labels=labels).rows == [every[name] for name in names]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"labels": {"region": "nrth"}}, "did you mean 'north'"),
        ({"labels": {"regoin": "north"}}, "did you mean 'region'"),
        ({"labels": {"region": []}}, "at least one value"),
        ({"labels": {"region": "north"}, "receiver": "d"}, "no such results with these labels"),
        ({"group_by": "modle"}, "did you mean 'model'"),
    ],
)
def test_a_mistyped_label_is_refused(fleet, asked, words):
    with pytest.raises(rrvq.RrvqError, match=words):
        rrvq.report(**fleet, **asked)


def test_a_group_pools_seconds_and_adds_credits(fleet):
    found = rrvq.report(**fleet, group_by="model")
    with_model, without = found.groups
    assert (with_model.labels, without.labels) == ({"model": "x1"}, {"model": None})
    assert (with_model.availability, with_model.credit) == (180 / 200, Decimal("2.50"))
    assert (without.homes, without.rows_breached, without.rows_met) == (18, 2, 16)
    assert (without.availability, without.errored_ratio) == (1960 / 2000, 1 / 1960)
    assert without.mean_mse == pytest.approx((40 * 900 + 6.5) / 2000, rel=1e-5)
    assert without.mean_score == pytest.approx((40 + 3.07 + 1959 * 4.5) / 2000)
    assert with_model.credit + without.credit == found.credit


def test_every_format_has_the_groups_and_keeps_labels_as_text(fleet):
    table, page, text = (
        printed(fleet, "--group-by=region", "--group-by=channel", f"--format={form}")
        for form in ("table", "html", "csv")
    )
    assert "3 of 20 at once: region=north" in table and "no region, channel=one" in table
    assert "<bdi>region=north</bdi> in common" in page and 'id="groups"' in page
    assert "onerror" in page and "<img" not in page
    groups = [(it["label_region"], it["homes"]) for it in csv.DictReader(io.StringIO(text))]
    assert groups == [(f"'={MARKUP}", "1"), ("north", "3"), ("south", "15"), ("", "1")]
    rows = csv.DictReader(io.StringIO(printed(fleet, "--label=model=x1", "--format=csv")))
    assert [(it["receiver"], it["label_region"]) for it in rows] == [("a", "north"), ("d", "south")]


def test_a_regions_fault_is_shared_whoever_is_asked_for(fleet):
    with open_store(str(fleet["db"])) as store:
        for selection in ({}, {"receiver": "b"}, {"labels": {"model": ["x1"]}}):
            assert shared(store, **selection) == [("abc", {"region": "north"})]
        assert shared(store, labels={"region": ["south"]}) == []


def test_faults_at_one_time_are_one_only_with_a_cause_in_common(central):
    texts = {
        "a": ".Ne.",
        "b": "..e.",
        "c": ".e..",
        "d": ".F..",
        "e": ".F..",
        "f": "..F.",
        "g": ".x",
    }
    fill(central, texts)
    # The last has the first one's cause too, but two homes are too few.
    assert sorted(shared(central)) == [("abc", {}), ("def", {})]


def test_only_a_label_that_sets_the_homes_apart_is_in_common():
    labels = {name: {"brand": "ours", "region": "north"} for name in "abcd"}
    labels |= {name: {"brand": "ours", "region": "south"} for name in "efgh"}
    assert in_common(labels, "abc", labels) == {"region": "north"}
    for affected in ("a", "abe", "abcdefgh"):
        assert in_common(labels, affected, labels) == {}
    for name in "abc":
        labels[name]["node"] = "7"
    assert in_common(labels, "abc", labels) == {"node": "7"}


def test_only_time_in_the_contract_counts_by_the_policys_days(central):
    text = "." * 88 + "N" * 20 + "." * 92
    fill(central, dict.fromkeys(("ends", "begins", "retired", "later"), text), start=MIDNIGHT - 100)
    terms = {
        "ends": {"contract_end": date(2027, 1, 15)},
        "begins": {"contract_start": date(2027, 1, 16), "contract_end": date.max},
        "retired": {"retired": MIDNIGHT - 20},
        "later": {"contract_start": date(2027, 1, 17)},
    }
    homes.apply(central.database, [Change(name, terms=terms[name]) for name in terms])
    policy = Policy(time_zone="Europe/Berlin")
    found = build_report(central, policy, Selection(MIDNIGHT - 100, MIDNIGHT + 100))
    assert {
        row.receiver: (row.start - MIDNIGHT, row.end - MIDNIGHT, row.figures.unavailable_s)
        for row in found.rows
    } == {"ends": (-100, 0, 12), "begins": (0, 100, 8), "retired": (-100, -20, 0)}
    assert found.out_of_contract == ("later",)
    assert [(it.receivers, it.bad_s) for it in found.incidents] == [
        (("ends",), 12),
        (("begins",), 8),
    ]
    with central.database.reading() as connection:
        assert homes.unwatched(connection, MIDNIGHT, policy.zone) == {"ends", "retired", "later"}
