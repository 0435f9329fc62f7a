"""Certificates and tokens, between a real headend and a real receiver's link and outbox."""

import ssl
from contextlib import closing

import pytest
from cryptography import x509
from grpc import StatusCode

from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.wire import name_in, new_token
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.server import check_exposure
from rrvq_receiver.client.connection import connect, read_token
from rrvq_receiver.client.link import Link
from rrvq_receiver.upload.outbox import Outbox
from support.guarded import SCHEME, Consultation, eventually, headend, upload
from support.sample_seconds import T0, clean

pytestmark = pytest.mark.usefixtures("brisk")

PAST = -T0 + 1_700_000_000


def written(folder, *hosts):
    pair = KeyPair.self_signed(hosts, 1)
    paths = folder / f"{hosts[0]}.crt", folder / f"{hosts[0]}.key"
    pair.write(*paths)
    return pair, *paths


def test_a_token_is_stored_hashed_and_checks_until_revoked(central, tmp_path):
    token = tokens.issue(central, "Zoë's 1.2/é", tokens.Role.VIEWER)
    holder = tokens.check(central, token)
    assert (holder.name, holder.role) == (name_in(token), "viewer") == ("Zoë's 1.2/é", "viewer")
    assert all(token[-43:].encode() not in path.read_bytes() for path in tmp_path.iterdir())
    assert tokens.check(central, new_token(holder.name)) is None
    with pytest.raises(RrvqError, match="already has"):
        tokens.issue(central, holder.name)
    tokens.revoke(central, holder.name)
    assert tokens.check(central, token) is None
    with pytest.raises(RrvqError, match="no valid token"):
        tokens.revoke(central, holder.name)
    assert tokens.check(central, tokens.issue(central, holder.name)).role == "receiver"


def test_tokens_are_read_from_any_editors_file_and_never_shown(tmp_path, monkeypatch):
    token, file = new_token("home"), tmp_path / "token"
    monkeypatch.setenv("RRVQ_TOKEN", other := new_token("other"))
    assert read_token(None) == other
    for encoding in ("ascii", "utf-8-sig", "utf-16"):
        file.write_text(token + "\r\n", encoding)
        assert read_token(file) == token
    file.write_text(token[:-1])
    for path in (file, tmp_path / token):
        with pytest.raises(RrvqError, match="--token-file") as raised:
            read_token(path)
        assert token[-43:-1] not in str(raised.value)


def test_a_key_is_private_and_nothing_is_overwritten(tmp_path):
    pair, certificate, key = written(tmp_path, "localhost", "::1", "télé.example")
    assert key.stat().st_mode & 0o777 == 0o600
    assert KeyPair.read(certificate, key) == pair
    context = ssl.create_default_context(cafile=certificate)
    assert context.cert_store_stats()["x509"] == 1
    with pytest.raises(RrvqError, match="never overwritten"):
        KeyPair.self_signed(["other"], 1).write(certificate, tmp_path / "new.key")
    assert certificate.read_bytes() == pair.chain and not (tmp_path / "new.key").exists()
    with pytest.raises(RrvqError, match="does not belong"):
        KeyPair.read(certificate, written(tmp_path, "other")[2])
    with pytest.raises(RrvqError, match="not a certificate"):
        KeyPair.read(key, key)
    with pytest.raises(RrvqError, match="port"):
        KeyPair.self_signed(["localhost:7450"], 1)


def test_a_certificate_suits_a_box_in_1970_and_signs_no_other():
    certificate = x509.load_pem_x509_certificate(KeyPair.self_signed(["localhost"], 1).chain)
    assert certificate.not_valid_before_utc.timestamp() <= 0
    assert not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca


def test_an_expired_certificate_is_refused(tmp_path):
    paths = tmp_path / "old.crt", tmp_path / "old.key"
    KeyPair.self_signed(["localhost"], -1).write(*paths)
    with pytest.raises(RrvqError, match="expired on"):
        KeyPair.read(*paths)


@pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1"])
def test_nothing_goes_beyond_loopback_in_clear(address):
    with pytest.raises(RrvqError, match="needs TLS and tokens"):
        check_exposure(address, encrypted=False, insecure=False)
    check_exposure(address, encrypted=True, insecure=False)
    check_exposure(address, encrypted=False, insecure=True)
    with pytest.raises(RrvqError, match="never sent without TLS"):
        connect(address, token=new_token("home"), insecure=True)


def test_each_mistake_in_the_settings_is_named(central, tmp_path):
    pair, right, _ = written(tmp_path, "127.0.0.1")
    stranger, wrong, _ = written(tmp_path, "tv.example")
    token = tokens.issue(central, "home")
    viewer = tokens.issue(central, "clerk", tokens.Role.VIEWER)
    both = tmp_path / "both.crt"
    both.write_bytes(stranger.chain + pair.chain)

    def greet(address, ca, token):
        with (
            connect(address, ca=ca, token=token) as connection,
            closing(Link(connection, "one", encrypted=bool(ca), address=address)) as link,
        ):
            return link.scheme

    with (
        headend(central, tls=pair) as secure,
        headend(central, tls=stranger) as misnamed,
        headend(central) as plain,
    ):
        assert greet(secure, right, token) == greet(secure, both, token) == SCHEME
        for *call, cause in [
            (secure, wrong, token, "not trusted"),
            (misnamed, wrong, token, "not for the host"),
            (secure, None, token, "uses TLS"),
            (plain, right, token, "does not use TLS"),
            (secure, right, None, "needs a token"),
            (secure, right, new_token("home"), "unknown"),
            (secure, right, viewer, "viewer's"),
        ]:
            with pytest.raises(RrvqError, match=cause):
                greet(*call)


def test_a_receiver_writes_only_its_own_results(central, local, caplog):
    with (
        headend(central, require_tokens=True) as address,
        connect(address, token=tokens.issue(central, "home")) as connection,
    ):
        assert upload(connection, "home", [clean(PAST)]).code() == StatusCode.OK
        with Outbox(local, "neighbour", "one", connection) as outbox:
            outbox.add([clean(PAST)])
    assert "the token is for 'home' alone" in caplog.text
    assert central.load("neighbour", "one") == [] and len(local.pending("neighbour", 9)) == 1


def test_a_revocation_ends_the_open_calls_of_that_token_alone(central):
    with (
        headend(central, require_tokens=True) as address,
        connect(address, token=tokens.issue(central, "gone")) as gone,
        connect(address, token=tokens.issue(central, "kept")) as kept,
    ):
        calls = Consultation(gone), Consultation(kept)
        assert [call.refusal() for call in calls] == [None, None]
        tokens.revoke(central, "gone")
        assert calls[0].answers.code() == StatusCode.UNAUTHENTICATED
        assert upload(gone, "gone", [clean(PAST)]).code() == StatusCode.UNAUTHENTICATED
        assert calls[1].refusal() is None


def test_known_receivers_are_served_while_the_database_is_down(central, monkeypatch, caplog):
    def down():
        raise RrvqError("the database is down")

    token = tokens.issue(central, "home")
    with headend(central, require_tokens=True) as address, connect(address, token=token) as home:
        with monkeypatch.context() as outage:
            outage.setattr(central.database, "reading", down)
            eventually(lambda: "only the tokens known so far" in caplog.text)
            assert Consultation(home).refusal() is None
            assert upload(home, "home", [clean(PAST)]).code() == StatusCode.ABORTED
        assert upload(home, "home", [clean(PAST)]).code() == StatusCode.OK
