"""Two headends that share PostgreSQL, behind nginx with deploy/nginx.conf."""

import re
import socket
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import grpc
import pytest
import yaml

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.codec import encode_second
from rrvq_common.storage import tokens
from rrvq_common.storage.store import open_store
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.results_pb2 import EvidencePart
from rrvq_common.v1.results_pb2_grpc import EvidenceStub
from rrvq_headend.auth.certificate import KeyPair
from rrvq_receiver.client.link import Link, connect
from rrvq_receiver.upload.outbox import Outbox
from support.checkout import ROOT
from support.databases import postgres
from support.guarded import eventually, upload
from support.processes import running_headend
from support.programs import require_program
from support.sample_seconds import damaged
from support.streams import small_stream

pytestmark = pytest.mark.usefixtures("brisk")

DEPLOY = ROOT / "deploy"
CONFIGURATION = DEPLOY / "nginx.conf"
T0 = 1_700_000_000
CHANNELS = ("one", "two")
FIRST_FRAME = pb.Query(announce=pb.AnnounceQuery(at_least=1, at_most=1, wait_ms=wire.MAX_WAIT_MS))


def accepts(address):
    with socket.socket() as probe:
        return probe.connect_ex(wire.split_address(address)) == 0


@contextmanager
def running_proxy(nginx, folder, headends):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    changes = {
        "/tmp/": f"{folder}/",
        "/etc/rrvq/": f"{folder}/",
        "listen 7450": f"listen {address}",
    }
    changes |= {f"headend-{n}:7450": headend.address for n, headend in enumerate(headends)}
    text = CONFIGURATION.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "nginx.conf").write_text(text)
    command = [nginx, "-p", folder, "-e", "stderr", "-c", "nginx.conf", "-g", "daemon off;"]
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: process.poll() is not None or accepts(address))
            assert process.poll() is None
            yield address
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    nginx, folder = require_program("nginx"), tmp_path_factory.mktemp("proxy")
    ca, url, stream = folder / "headend.crt", postgres().new_database(), small_stream()
    KeyPair.self_signed(["127.0.0.1"], 1).write(ca, folder / "headend.key")
    with ExitStack() as stack:
        store = stack.enter_context(open_store(url))
        issued = {name: tokens.issue(store, name) for name in ("anna", "bert", "cleo")}

        def start(channel, listen="127.0.0.1:0"):
            headend = running_headend({channel: stream}, "--require-tokens", db=url, listen=listen)
            return stack.enter_context(headend)

        def connection(name):
            return stack.enter_context(connect(address, ca=ca, token=issued.get(name)))

        with ThreadPoolExecutor() as pool:
            headends = list(pool.map(start, CHANNELS))
        address = stack.enter_context(running_proxy(nginx, folder, headends))
        yield SimpleNamespace(store=store, headends=headends, start=start, connection=connection)


def second(offset, **options):
    """In the past, as a headend with tokens demands."""
    return replace(damaged(offset, **options), start=T0 + offset)


def starts(store, receiver, channel):
    return [each.start - T0 for each in store.load(receiver, channel)]


def test_the_routes_are_those_of_the_clusters_headends():
    settings = next(yaml.safe_load_all((DEPLOY / "kubernetes/headends.yaml").read_text()))["data"]
    served = {
        (channel, file.removesuffix(".toml"))
        for file, text in settings.items()
        for channel in tomllib.loads(text)["headend"]["channels"]
    }
    text = CONFIGURATION.read_text()
    hosts = dict(re.findall(r"upstream (\w+) {\s+server ([\w-]+):7450", text))
    routes = re.findall(r"^ +(?!default)(\S+) (shard\d+);", text, re.MULTILINE)
    for suffix in ("", "_uploads"):
        assert {(channel, hosts[shard + suffix]) for channel, shard in routes} == served


@pytest.mark.parametrize("channel", CHANNELS)
def test_a_call_reaches_the_headend_of_its_channel(cluster, channel):
    with closing(Link(cluster.connection("cleo"), channel)) as link:
        assert link.scheme == Scheme.for_channel(channel, "default")


@pytest.mark.parametrize(
    ("name", "channel", "cause"), [("cleo", "three", "no channel"), (None, "two", "needs a token")]
)
def test_a_refusal_comes_through_with_its_cause(cluster, name, channel, cause):
    with pytest.raises(RrvqError, match=cause):
        Link(cluster.connection(name), channel)


def test_evidence_reaches_a_headend(cluster):
    part, metadata = EvidencePart(receiver="cleo"), wire.channel_metadata("one")
    call = EvidenceStub(cluster.connection("cleo")).Store.future(part, metadata=metadata)
    assert call.details() == "evidence is a clip or a picture"


def test_a_token_writes_only_its_own_results_even_of_a_channel_that_has_no_route(cluster):
    connection = cluster.connection("cleo")
    assert (
        upload(connection, "anna", [second(0)], "old").code() == grpc.StatusCode.PERMISSION_DENIED
    )
    upload(connection, "cleo", [second(0)], "old").result()
    assert (starts(cluster.store, "anna", "old"), starts(cluster.store, "cleo", "old")) == ([], [0])


def test_the_queries_of_one_call_may_outgrow_any_limit_on_a_body(cluster):
    zeros = [0] * wire.MAX_SYNDROME_RANGES
    query = pb.Query(ladder=pb.LadderQuery(frames=zeros, parts=zeros, starts=zeros, lengths=zeros))
    with closing(Link(cluster.connection("cleo"), "one")) as link:
        for _ in range(wire.MAX_UPLOAD_BYTES // query.ByteSize() + 5):
            assert link.ask(query) is not None


def test_a_large_upload_passes(cluster):
    seconds = [second(offset, shape=(120, 120)) for offset in range(270)]
    assert sum(encode_second(each).ByteSize() for each in seconds) > wire.MAX_UPLOAD_BYTES / 2
    upload(cluster.connection("cleo"), "cleo", seconds, "one").result()
    assert starts(cluster.store, "cleo", "one") == list(range(270))


def test_an_upload_of_damage_gets_a_thumbnail_from_the_channels_own_headend(cluster):
    connection = cluster.connection("cleo")
    with closing(Link(connection, "two")) as link:
        eventually(lambda: link.ask(FIRST_FRAME).announce.digests)
    upload(connection, "cleo", [replace(second(0, shape=(9, 11)), start=T0 - 500)], "two").result()
    assert cluster.store.nearest_thumbnail("two", T0 - 500).jpeg.startswith(b"\xff\xd8")


def test_a_killed_headend_disturbs_no_other_channel_and_loses_no_second(cluster, tmp_path):
    homes = dict(zip(("anna", "bert"), CHANNELS, strict=True))
    victim = cluster.headends[1]
    with ExitStack() as stack:
        links, outboxes = [], []
        for name, channel in homes.items():
            connection = cluster.connection(name)
            local = stack.enter_context(open_store(f"sqlite:///{tmp_path}/{name}.db"))
            links.append(stack.enter_context(closing(Link(connection, channel))))
            outbox = Outbox(local, name, channel, connection, interval_s=0.01)
            outboxes.append(stack.enter_context(outbox))
        spared, orphaned = links
        eventually(lambda: spared.ask(FIRST_FRAME).announce.digests)
        for offset in range(40):
            for outbox in outboxes:
                outbox.add([second(offset)])
            if offset == 10:
                eventually(lambda: starts(cluster.store, "bert", "two"))
            if offset == 20:
                victim.process.kill()
                victim.process.wait()
            assert spared.ask(FIRST_FRAME).announce.digests
        assert orphaned.ask(FIRST_FRAME) is None
        for name, channel in homes.items():
            eventually(lambda: starts(cluster.store, name, channel) == list(range(40)))  # noqa: B023
            assert not cluster.store.load_set_aside(name, channel)

        # Were it sent to the other headend, it would be told that its channel does not exist.
        with closing(Link(cluster.connection("bert"), "two")) as newcomer:
            assert newcomer.scheme is None

        cluster.start("two", victim.address)
        eventually(lambda: orphaned.poll() or orphaned.scheme)
        assert spared.ask(FIRST_FRAME) is not None
        assert (spared.epoch, orphaned.epoch) == (1, 2)
