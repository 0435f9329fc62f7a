"""Tokens that are newer than the headend's last reading of the database."""

import asyncio
from contextlib import closing

import pytest

from rrvq_common.storage import tokens
from rrvq_headend.auth import roster
from support.clocks import StillClock


@pytest.fixture
def clock(monkeypatch):
    return StillClock(monkeypatch, roster)


async def asked(known, digest):
    """The search, once it has ended or begun to wait."""
    search = asyncio.create_task(known.find(digest))
    await asyncio.sleep(0)
    return search


def test_a_new_token_waits_for_the_next_reading(central, brisk):
    with closing(roster.Roster(central)) as known:
        digest = tokens.digest_of(tokens.issue(central, "home"))

        async def find():
            search = await asked(known, digest)
            known.follow(lambda: None)
            return await search

        assert asyncio.run(find()).name == "home"


def test_without_a_reading_a_token_is_not_called_unknown(central, clock):
    async def find():
        known = roster.Roster(central)
        clock.now_s += 1
        search = await asked(known, "new")
        clock.now_s += roster.REFRESH_S + roster.PATIENCE_S + 1
        await search

    with pytest.raises(TimeoutError):
        asyncio.run(find())


def test_only_so_many_wait_and_each_gives_its_place_back(central, clock, monkeypatch):
    monkeypatch.setattr(roster, "_MAX_WAITING", 2)
    known = roster.Roster(central)

    async def crowd():
        clock.now_s += 1
        searches = [await asked(known, "new") for _ in range(3)]
        turned_away = [search.done() for search in searches]
        clock.now_s += 100
        await asyncio.gather(*searches, return_exceptions=True)
        return turned_away

    assert [asyncio.run(crowd()) for _ in range(2)] == [[False, False, True]] * 2
