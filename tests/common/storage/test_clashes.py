"""Two results for one second."""

from dataclasses import replace
from itertools import permutations

import pytest

from rrvq_common.results.codec import fingerprint
from rrvq_common.storage import schema
from rrvq_common.storage.retention import Retention
from support.sample_seconds import T0, clean, damaged


def after(store, name, results):
    """The result that counts, the latest, and those set aside, each as its fingerprint."""
    for result in results:
        store.save(name, "one", [result])
    latest = [each.second for each in store.latest() if each.receiver == name]
    found = store.load(name, "one"), latest, store.load_set_aside(name, "one")
    return [list(map(fingerprint, each)) for each in found]


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (replace(damaged(0, mse=1), frames=30, unmeasured_frames=1), damaged(0)),
        (replace(damaged(0, mse=1), missing_frames=3), damaged(0)),
        (replace(damaged(0, mse=1), damaged_frames=8), damaged(0)),
        (damaged(0, mse=66), damaged(0)),
    ],
    ids=["more measured", "more missing", "more damaged", "greater error"],
)
def test_the_fuller_and_then_the_worse_result_counts(central, winner, loser):
    expected = [[fingerprint(each)] for each in (winner, winner, loser)]
    assert after(central, "first", [winner, loser]) == expected
    assert after(central, "last", [loser, winner]) == expected


@pytest.mark.parametrize(
    ("one", "change"),
    [
        (replace(clean(0), metrics={"rtp_lost": 1}), {"metrics": {"rtp_lost": 2}}),
        (damaged(0), {"worst_map": damaged(1).worst_map}),
    ],
    ids=["metrics", "map"],
)
def test_a_result_that_differs_only_in_its_detail_is_not_lost(central, one, change):
    for number, results in enumerate(permutations([one, replace(one, **change)])):
        counted, _, aside = after(central, f"home {number}", results)
        assert sorted(counted + aside) == sorted(map(fingerprint, results))


def ledger(store):
    with store.database.reading() as connection:
        tables = schema.states, schema.faults, schema.hours
        return [connection.execute(table.select()).all() for table in tables]


def test_a_fault_leaves_the_ledger_with_the_result_that_is_set_aside(central, local):
    central.save("home", "one", [replace(damaged(0), unmeasured_frames=1), damaged(1)])
    central.save("home", "one", [clean(0)])
    local.save("home", "one", [clean(0), damaged(1)])
    assert ledger(central) == ledger(local)


def test_a_second_whose_detail_has_expired_is_settled(central):
    central.save("home", "one", [damaged(0)])
    central.expire(Retention(detail_days=1), T0 + 10**6)
    settled = ledger(central)
    central.save("home", "one", [clean(0)])
    assert ledger(central) == settled and central.load_set_aside("home", "one") == [clean(0)]
