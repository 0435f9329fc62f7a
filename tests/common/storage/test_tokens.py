import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from support.clocks import StillClock


@pytest.mark.parametrize("name", ["", "two\nlines"])
def test_no_token_is_issued_for_a_name_that_cannot_upload(central, name):
    with pytest.raises(RrvqError, match="name"):
        tokens.issue(central, name)
    assert tokens.holders(central) == []


def test_a_revoked_token_stays_listed_with_its_own_times(central, monkeypatch):
    clock = StillClock(monkeypatch, tokens)
    start = int(clock.time())
    for step in (tokens.issue, tokens.revoke) * 2:
        step(central, "home")
        clock.now_s += 10
    times = [(each.issued - start, each.revoked - start) for each in tokens.holders(central)]
    assert times == [(0, 10), (20, 30)] and tokens.valid(central) == {}
