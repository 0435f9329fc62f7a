"""What a headend shares between its receivers."""

import asyncio
import threading
from contextlib import closing

import grpc

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import encode_second
from rrvq_common.storage.store import open_store
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_headend.rpc.committer import Committer
from support.sample_seconds import clean


def test_uploads_that_wait_share_a_transaction_and_one_refusal_spoils_no_other(
    tmp_path, monkeypatch
):
    groups, saving, all_sent = [], threading.Event(), threading.Event()

    def save_many(uploads):
        saving.set()
        assert all_sent.wait(60)
        groups.append([upload.receiver for upload in uploads])

    async def crowd():
        def send(name):
            request = UploadRequest(receiver=name, seconds=[encode_second(clean(0))])
            return asyncio.create_task(committer.commit(request, "new", 1))

        calls = [send("first")]
        await asyncio.to_thread(saving.wait, 60)
        calls += map(send, ("anna", "full", "bert"))
        await asyncio.sleep(0)
        all_sent.set()
        return await asyncio.gather(*calls, return_exceptions=True)

    with open_store(f"sqlite:///{tmp_path}/a.db") as store, closing(Committer(store)) as committer:
        store.save("full", "old", [clean(0)])
        monkeypatch.setattr(store, "save_many", save_many)
        refusals = [refusal and refusal.code for refusal in asyncio.run(crowd())]
    assert groups == [["first"], ["anna", "bert"]]
    assert refusals == [None, None, grpc.StatusCode.INVALID_ARGUMENT, None]


def test_one_uploads_fault_is_not_the_others_even_after_an_outage(central, monkeypatch):
    save_many, saving, all_sent = central.save_many, threading.Event(), threading.Event()

    def choosy(uploads):
        names = [upload.receiver for upload in uploads]
        if "cursed" in names:
            raise RrvqError("no")
        saving.set()
        assert all_sent.wait(60)
        save_many(uploads)

    async def crowd():
        def send(name):
            request = UploadRequest(receiver=name, seconds=[encode_second(clean(0))])
            return asyncio.create_task(committer.commit(request, "one", None))

        calls = [send("cursed")]
        await asyncio.wait(calls)
        calls.append(send("first"))
        await asyncio.to_thread(saving.wait, 60)
        calls += map(send, ("anna", "cursed", "bert"))
        await asyncio.sleep(0)
        all_sent.set()
        return await asyncio.gather(*calls, return_exceptions=True)

    monkeypatch.setattr(central, "save_many", choosy)
    with closing(Committer(central)) as committer:
        stored = [refusal is None for refusal in asyncio.run(crowd())]
    assert stored == [False, True, True, False, True]
    assert {each.receiver for each in central.latest()} == {"first", "anna", "bert"}
