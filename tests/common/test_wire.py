import pytest

from rrvq_common import wire
from rrvq_common.errors import RrvqError


def test_no_two_tokens_are_alike():
    assert len({wire.new_token("home") for _ in range(100)}) == 100


@pytest.mark.parametrize("more", ["a", " and more", "\n"])
def test_a_token_with_more_behind_it_is_none(more):
    token = wire.new_token("home")
    assert (wire.name_in(token), wire.name_in(token + more)) == ("home", None)


def test_an_address_is_split_into_host_and_port():
    assert wire.split_address("[::1]:65535") == ("::1", 65535)
    assert wire.split_address("localhost:0") == ("localhost", 0)
    assert wire.is_loopback("[::1]:7450")


@pytest.mark.parametrize("address", ["localhost:65536", "::1:7450", ":7450", "localhost:-1"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(RrvqError, match="is not HOST:PORT"):
        wire.split_address(address)
