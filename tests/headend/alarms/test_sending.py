"""Alarms on their way to a real web server and a real Alertmanager, on a virtual clock."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.storage import alarms, notices, schema
from rrvq_headend.alarms import courier, destinations
from rrvq_headend.alarms.courier import Courier
from rrvq_headend.alarms.destinations import Alertmanager, Webhook, parse_destinations
from support.alarm_sinks import alertmanager, webhook  # noqa: F401
from support.databases import store  # noqa: F401
from support.guarded import eventually
from support.processes import TIMEOUT_S

ODD = 'a"<b>{{.}}\\ü'


class Desk:
    """A database of alarms, and a clock that only the test moves."""

    def __init__(self, opened):
        self.database, self.now = opened.database, int(time.time()) - 1000

    def save(self, alarm):
        with alarms.changing(self.database) as connection:
            return alarms.save(connection, [alarm])[0]

    def raise_one(self):
        times = {"started": self.now - 9, "raised": self.now}
        feeds = {(ODD, ODD): None, ("b", ODD): None}
        return self.save(
            Alarm(kind=Kind.QUIET, channel=ODD, feeds=feeds, labels={ODD: ODD}, **times)
        )

    def clear(self, alarm):
        self.save(replace(alarm, cleared=self.now))

    def courier(self, destination, holder="first"):
        return Courier(self.database, destination, holder, lambda: self.now)

    def run(self, sender, duration_s=1):
        for _ in range(duration_s):
            self.now += 1
            while sender.deliver():
                pass


@pytest.fixture
def desk(store, monkeypatch):  # noqa: F811
    monkeypatch.setattr(destinations, "TIMEOUT_S", TIMEOUT_S)
    return Desk(store)


only_sqlite = pytest.mark.parametrize("store", ["sqlite"], indirect=True)


def test_notices_wait_through_failures_and_a_restart_and_keep_the_secret(desk, webhook, caplog):  # noqa: F811
    caplog.set_level(logging.DEBUG)
    url = webhook.url.replace("//", "//ann:secret1@") + "/secret2?key=secret3"
    sender, webhook.status = desk.courier(Webhook(url)), 503
    desk.run(sender)
    desk.clear(desk.raise_one())
    desk.run(sender, 8)
    assert (webhook.calls, sender.failures, webhook.told()) == (4, 4, [])
    webhook.status = 204
    for holder in ("second", "third"):
        desk.run(desk.courier(Webhook(url), holder))
    assert webhook.told() == [(1, "raised"), (1, "cleared")]
    raised, cleared = webhook.bodies
    assert (raised["channel"], raised["origin"]) == (ODD, "delivery")
    assert (raised["receivers"], raised["labels"]) == ([ODD, "b"], {ODD: ODD})
    assert raised["cleared"] is None and cleared["cleared"].endswith("Z")
    assert webhook.asked == ("/secret2?key=secret3", "Basic YW5uOnNlY3JldDE=")
    with desk.database.reading() as connection:
        stored = str(connection.execute(sa.select(schema.destinations)).all())
    assert "answered 503" in caplog.text and "secret" not in caplog.text + stored


def test_several_headends_send_each_notice_once_and_in_order(desk, webhook):  # noqa: F811
    senders = [desk.courier(Webhook(webhook.url), name) for name in "abc"]
    desk.run(senders[0])
    for _ in range(6):
        desk.clear(desk.raise_one())

    def work(sender):
        eventually(lambda: sender.deliver() is None or len(webhook.bodies) >= 12)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, senders))
    assert webhook.told() == [(key, it) for key in range(1, 7) for it in ("raised", "cleared")]


@only_sqlite
def test_a_headend_that_dies_while_it_sends_holds_the_others_up_for_a_time(desk, webhook):  # noqa: F811
    sender = desk.courier(Webhook(webhook.url))
    desk.run(sender)
    desk.raise_one()
    assert notices.hold(desk.database, sender.destination.digest, "dead", desk.now, courier.HOLD_S)
    desk.run(sender, courier.HOLD_S)
    assert webhook.told() == []
    desk.run(sender)
    assert webhook.told() == [(1, "raised")]


@only_sqlite
def test_a_new_webhook_hears_of_open_alarms_and_a_refused_one_holds_up_no_other(desk, webhook):  # noqa: F811
    desk.clear(desk.raise_one())
    desk.raise_one()
    sender = desk.courier(Webhook(webhook.url))
    desk.run(sender)
    desk.raise_one()
    webhook.status = 400
    desk.run(sender, 20)
    webhook.status = 200
    desk.raise_one()
    desk.run(sender)
    assert webhook.told() == [(2, "raised"), (4, "raised")]


@only_sqlite
def test_alertmanager_has_an_alarm_once_also_after_its_restart_until_it_clears(desk, alertmanager):  # noqa: F811
    urls = alertmanager.url, f"{alertmanager.url}/api/v2/alerts"
    senders = [desk.courier(Alertmanager(url), url[-9:]) for url in urls]
    alarm = desk.raise_one()
    for sender in senders:
        desk.run(sender)
    [alert] = alertmanager.alerts()
    assert alert["labels"]["alertname"] == "RrvqQuiet" and alert["labels"]["channel"] == ODD
    assert alert["annotations"]["summary"] == alarm.summary
    alertmanager.restart()
    assert alertmanager.alerts() == []
    desk.now += Alertmanager.renew_s
    desk.run(senders[0])
    assert len(alertmanager.alerts()) == 1
    desk.clear(alarm)
    desk.run(senders[1])
    assert alertmanager.alerts() == []


@pytest.mark.parametrize(
    "url",
    ["host/secret", "ftp://h/secret", "http://u:secret", "http:///secret", "http://h/a secret"],
)
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(RrvqError, match="--webhook needs a URL") as refusal:
        parse_destinations([url], [])
    assert "secret" not in str(refusal.value)
