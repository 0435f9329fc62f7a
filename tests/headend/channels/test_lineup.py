"""Changes to a headend's channels, where a port has one listener at a time."""

import pytest

from rrvq_common.errors import RrvqError
from rrvq_headend.channels.lineup import Lineup

A, B, C = (f"udp://127.0.0.1:{port}" for port in (5002, 5004, 5006))


@pytest.fixture
def ports():
    return set()


@pytest.fixture
def lineup(ports):
    class Listener:
        recorder = None

        def __init__(self, name, source, scheme):
            self.source, self.port = source, source.partition("#")[0]
            if self.port in ports or "broken" in source:
                raise RrvqError("it cannot be opened")
            ports.add(self.port)

        def close(self):
            ports.remove(self.port)

    return Lineup(Listener)


def change(lineup, **sources):
    lineup.change({name: (source, None) for name, source in sources.items()})


def test_channels_swap_ports_and_an_equal_one_is_not_touched(lineup, ports):
    change(lineup, one=A, two=B, three=C)
    untouched = lineup["three"]
    change(lineup, one=B, renamed=A, three=C)
    assert {name: each.source for name, each in lineup.items()} == {
        "one": B,
        "renamed": A,
        "three": C,
    }
    assert lineup["three"] is untouched
    lineup.close()
    assert not ports


@pytest.mark.parametrize("broken", ["broken.ts", f"{A}#interface=broken"])
def test_a_change_that_fails_leaves_the_old_channels_open(lineup, ports, broken):
    change(lineup, one=A, two=B)
    untouched = lineup["two"]
    with pytest.raises(RrvqError, match="channel one: it cannot be opened"):
        change(lineup, three=C, one=broken)
    assert ports == {A, B} and set(lineup) == {"one", "two"}
    assert lineup["one"].source == A and lineup["two"] is untouched
