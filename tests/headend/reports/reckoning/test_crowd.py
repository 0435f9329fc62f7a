# ruff: noqa: F811
import random

from rrvq_common.storage import homes
from rrvq_common.storage.store import Upload
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning import crowd
from rrvq_headend.reports.reckoning.grading import grade
from rrvq_headend.reports.reckoning.incidents import Home
from rrvq_headend.reports.reckoning.reading import list_feeds
from support.databases import store  # noqa: F401
from support.lettered_seconds import KINDS, spelt

HOUR = 1_700_136_000


def plain(home):
    seen = vars(home.witness).values() if home.witness else ()
    # Alone, a home is read further back, as far as its availability needs.
    measured = spans.near(home.measured, HOUR - 3600, HOUR + 3600)
    return home.feed, [it.tolist() for it in (measured, home.delivery, home.upstream, *seen)]


def test_homes_read_together_are_those_read_one_by_one(store, monkeypatch):
    monkeypatch.setattr(crowd, "_FEED_HOURS_AT_ONCE", 10)
    chance, policy = random.Random(1), Policy()
    texts = [
        "".join(chance.choice([*KINDS, *"...."]) * chance.randint(1, 15) for _ in range(25))
        for _ in range(10)
    ]
    texts += ["." * 200, "?" * 200, "?" * 110 + "eU.", "e" * 200]
    store.save_many(
        [Upload(f"home {n}", "one", spelt(text, HOUR - 100)) for n, text in enumerate(texts)]
    )
    store.save("long ago", "one", spelt("eee", HOUR - 90_000))
    retired = {"home 1": HOUR + 20, "home 13": HOUR - 30, "home 2": HOUR - 9000}
    homes.apply(
        store.database, [homes.Change(name, terms={"retired": at}) for name, at in retired.items()]
    )
    period = HOUR - 70, HOUR + 80
    open_time = spans.without(spans.of([period]), spans.of([(HOUR + 30, HOUR + 45)]))
    with store.database.reading() as connection:
        feeds = list_feeds(connection)
        together = crowd.read_homes(connection, feeds, policy, period, open_time)
        alone = [Home.of(grade(connection, feed, policy, *period), open_time) for feed in feeds]
    assert list(map(plain, together)) == list(map(plain, alone))
    assert sum(len(home.delivery) for home in alone) > 10 < sum(len(it.upstream) for it in alone)
