"""A small fleet with one trouble each, for the tests of the HTML report and the page."""

import io
from dataclasses import replace
from hashlib import sha256

import numpy as np
from PIL import Image

from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.results.second import BlockMap, Cause, Estimate, Second, Unsettled
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import alarms, evidence, homes, records
from rrvq_common.storage.store import Upload

MARKUP = """<img src=x onerror="document.title='hit'">&amp; /?#%"""
FORMULA = "=1+1"
CLIP = bytes(range(188)) * 20
LENGTH_S = 300
OUTAGE, SHARED = range(100, 130), range(200, 204)
DEAD_LINE, DAMAGE, DEAD_AIR = range(40, 60), range(120, 124), range(270, LENGTH_S)


def second(kind, start):
    """Of the kinds . clean, e errored, N no signal and ? no reference, at 352x288."""
    chance = np.random.default_rng(start)
    good = Second(start, 25, 0, 0, 0, Estimate(0), 0, 0, Cause.NONE, score=chance.uniform(4.3, 4.6))
    if kind == ".":
        return good
    if kind == "?":
        return replace(good, unmeasured_frames=25, estimate=None)
    blocks = np.zeros((18, 22), np.float32)
    hit = blocks if kind == "N" else blocks[6:11, 3:]
    hit[:] = 10 ** chance.normal(1.8, 0.7, hit.shape)
    mse, worst = float(blocks.mean()), BlockMap(start % 1000 * 25, 16, blocks)
    estimate = Estimate(mse, 0.6 * mse, 1.5 * mse)
    if kind == "N":
        return Second(start, 25, 0, 25, 0, estimate, 0.5, 1, Cause.NO_SIGNAL, worst, 1)
    lost = {"rtp_lost": 3}
    return Second(start, 25, 9, 0, 0, estimate, 0.1, 0, Cause.TRANSMISSION, worst, 2.5, lost)


def fill(store, end):
    """Five minutes up to `end`. A fault at SHARED hits all homes of the channel "one"."""
    troubles = {
        ("good", "two"): {},
        ("blind", "two"): dict.fromkeys(range(150, LENGTH_S), "?"),
        ("lossy", "one"): dict.fromkeys((20, 21, 22, 60, 290), "e"),
        ("outage", "one"): dict.fromkeys(OUTAGE, "N"),
        (MARKUP, "one"): {},
    }
    uploads = []
    for (receiver, channel), kinds in troubles.items():
        kinds |= dict.fromkeys(SHARED if channel == "one" else (), "e")
        seconds = [second(kinds.get(at, "."), end - LENGTH_S + at) for at in range(LENGTH_S)]
        uploads.append(Upload(receiver, channel, seconds))
    store.save_many(uploads)


def add_operations(store, end):
    """After `fill`: labels, the record of "one" and of a dead channel, alarms, and evidence.

    Alarm 1 has cleared. Of the open ones, 2 is of a channel and 3 of the homes of "one".
    """
    start = end - LENGTH_S
    regions = {"lossy": "north", "outage": "north", MARKUP: FORMULA, "good": MARKUP}
    homes.apply(store.database, [homes.Change(it, {"region": regions[it]}) for it in regions])
    whole = dict.fromkeys(range(start, end), ChannelState.WHOLE)
    black = dict.fromkeys(range(start + 10, start + 14), ChannelState.BLACK)
    dead = dict.fromkeys(range(end - 20, end), ChannelState.ABSENT)
    records.write(store.database, {"one": whole | black, FORMULA: whole | dead})
    cut, hit = start + OUTAGE.start, start + SHARED.start
    over = {"cleared": cut + 40, "feeds": {("outage", "one"): cut + 30}}
    feeds = {(name, "one"): None for name in ("lossy", "outage", MARKUP)}
    raised = [
        Alarm(kind=Kind.NO_SIGNAL, channel="one", started=cut, raised=cut + 9, **over),
        Alarm(kind=Kind.CHANNEL_DOWN, channel=FORMULA, started=end - 20, raised=end - 10),
        Alarm(kind=Kind.DAMAGED, channel="one", started=hit, raised=hit + 9, feeds=feeds),
    ]
    with alarms.changing(store.database) as connection:
        alarms.save(connection, raised)
    picture = io.BytesIO()
    Image.new("RGB", (352, 288), "teal").save(picture, "JPEG")
    for kind, data, span in (
        (evidence.Kind.CLIP, CLIP, (cut - 5, cut + 5)),
        (evidence.Kind.PICTURE, picture.getvalue(), (cut, cut + 1)),
    ):
        item = evidence.Item("outage", "one", kind, *span, len(data), sha256(data).hexdigest())
        evidence.add_part(store, item, 0, data, 10**9)


def fill_upstream(store, end):
    """Five minutes of the channel "live", as a headend settles them against its record.

    It has DAMAGE, and ends in DEAD_AIR. The home "far" lags by 15 s, "cut" has a DEAD_LINE, and
    "new" never gets a packet.
    """
    start = end - LENGTH_S
    states = dict.fromkeys(DAMAGE, ChannelState.DAMAGED)
    states |= dict.fromkeys(range(DEAD_AIR.start, LENGTH_S + 20), ChannelState.ABSENT)
    record = {start + at: states.get(at, ChannelState.WHOLE) for at in range(-99, LENGTH_S + 20)}
    records.write(store.database, {"live": record})

    def seen(name, at):
        shown, blind = at - 15 * (name == "far"), second("?", start + at)
        if name == "new" or shown in DEAD_AIR or (name == "cut" and at in DEAD_LINE):
            dark = Unsettled(dark_frames=25, channel_time=start + shown)
            return replace(blind, cause=Cause.NO_SIGNAL, frozen_share=1, score=1, unsettled=dark)
        if shown in DAMAGE:
            return replace(blind, cause=Cause.SOURCE, score=2.5, upstream_frames=25)
        return second(".", start + at)

    store.save_many(
        [
            Upload(name, "live", [seen(name, at) for at in range(LENGTH_S)], to_settle=True)
            for name in ("near", "far", "cut", "new")
        ]
    )
    records.settle_due(store.database, end)
