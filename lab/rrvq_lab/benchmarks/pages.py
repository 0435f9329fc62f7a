"""How long every kind of web page takes for a large fleet, from a real server over HTTP."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

from rrvq_common.errors import RrvqError
from rrvq_common.storage import alarms
from rrvq_common.storage.store import Store, open_store
from rrvq_headend.reports.policy import load_policy
from rrvq_headend.web.rendering import address
from rrvq_headend.web.serving import check_page, open_page
from rrvq_lab.benchmarks import fleet_today, markdown
from rrvq_lab.benchmarks.fleet_today import NOW
from rrvq_lab.rig.postgres import scratch_database

_RUNS = 3
# A page that takes longer than this is run only once.
_LONG_S = 5
_POLL_S, _GIVE_UP_S = 0.5, 3600
_PENDING = "being reckoned"
_HEADS = ("Page", "Answered, s", "Complete, s", "Its CPU, s", "Again, s")


def run(kind: str, receivers: int, days: int) -> str:
    check_page("127.0.0.1:0")
    with scratch_database(kind) as url, open_store(url) as store:
        fleet_today.fill(store, receivers, days)
        return measure(store)


def measure(store: Store) -> str:
    """The median times of each page. Each run has a new server, which has kept nothing."""
    logging.getLogger("rrvq_headend.web").setLevel(logging.WARNING)
    # This brings the latest rows into the system's cache, where a headend's writing keeps them.
    _times(store, "")
    *others, (last, longest) = routes(store).items()
    lines = [_line(store, name, route) for name, route in others]
    with ThreadPoolExecutor(1) as beside:
        report = beside.submit(_line, store, last, longest)
        time.sleep(4 * _POLL_S)
        now = _line(store, "Now, during that report", "")
    return markdown.rows(_HEADS, [*lines, report.result(), now])


def _line(store: Store, name: str, route: str) -> list[str]:
    runs = [_times(store, route)]
    while len(runs) < _RUNS and runs[0][1] < _LONG_S:
        runs.append(_times(store, route))
    return [name, *(f"{median(column):.2f}" for column in zip(*runs, strict=True))]


def routes(store: Store) -> dict[str, str]:
    with store.database.reading() as connection:
        cut = next(each for each in alarms.read(connection) if each.labels)
        widest = max(alarms.read(connection, cleared_since=0), key=lambda it: len(it.feeds))
    home, channel = "receiver=home+0&channel=channel+0", "channel=channel+0"
    region = f"label={quote('region=region 0')}"
    incident = address(
        load_policy(None).zone, "incident", receiver="home 0", channel="channel 0", at=NOW - 1
    )
    return {
        "Now": "",
        "Now, searched": "?search=box",
        "Alarms": "alarms",
        "Alarms, 7 days": "alarms?last=7d",
        "An alarm of one node": f"alarm?id={cut.id}",
        "An alarm of a whole channel": f"alarm?id={widest.id}",
        "Channels": "channels",
        "Homes, the last page": "homes?page=20000",
        "Homes of a region": f"homes?{region}",
        "Homes, grouped by node": "homes?group=node",
        "Homes, as CSV": "homes?format=csv",
        "A channel": f"channel?{channel}",
        "A channel, grouped by region": f"channel?{channel}&group=region",
        "A channel, 24 hours": f"channel?{channel}&last=24h",
        "A channel, 7 days": f"channel?{channel}&last=7d",
        "A home": f"home?{home}",
        "A home, 24 hours": f"home?{home}&last=24h",
        "A home, 7 days": f"home?{home}&last=7d",
        "Incidents": "incidents",
        "Incidents of a channel": f"incidents?{channel}",
        "Incidents, 24 hours": "incidents?last=24h",
        "An incident": incident.removeprefix("./"),
        "SLA report of a home, 1 hour": f"report?{home}&last=1h",
        "SLA report of a home": f"report?{home}",
        "SLA report": "report",
    }


def _times(store: Store, route: str) -> tuple[float, float, float, float]:
    """Until the first answer, until one that lacks nothing, its CPU time, and one more request."""
    with _server(store) as url:
        began_s, cpu_s = time.perf_counter(), time.process_time()
        text = _fetch(url + route)
        answered_s = time.perf_counter() - began_s
        while _PENDING in text:
            if time.perf_counter() > began_s + _GIVE_UP_S:
                raise RrvqError(f"the page {route} was never complete")
            time.sleep(_POLL_S)
            text = _fetch(url + route)
        complete_s, cpu_s = time.perf_counter() - began_s, time.process_time() - cpu_s
        _fetch(url + route)
        return answered_s, complete_s, cpu_s, time.perf_counter() - began_s - complete_s


@contextmanager
def _server(store: Store) -> Iterator[str]:
    with open_page(store, "127.0.0.1:0", load_policy(None), clock=lambda: NOW) as page:
        # Its start is no part of any page's time.
        _fetch(f"{page.url}static/page.css")
        yield page.url


def _fetch(url: str) -> str:
    with build_opener(ProxyHandler({})).open(url, timeout=_GIVE_UP_S) as response:
        return response.read().decode()
