"""A live stream, a headend and a home as real processes, with a relay for their link."""

import json
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from itertools import takewhile

import sqlalchemy as sa

from rrvq_common.results.codec import fingerprint
from rrvq_common.results.settlement import reach, settle
from rrvq_common.storage import feeds, records, schema
from rrvq_common.storage.store import open_store
from rrvq_lab.impair.playout import Impairments, Sender, play
from rrvq_lab.impair.relay import Relay
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.ports import free_ports
from support.broadcast import tiny_stream
from support.processes import PATIENT_OUTBOX, TIMEOUT_S, rrvq_after
from support.sample_seconds import clean, damaged

PATIENCE_S = 60
# Twice what is promised, and less than the timeouts of a call or a transaction.
EXIT_S = 20
BACKLOG = [damaged(n) if n % 7 == 0 else clean(n) for n in range(600)]


def wait_for(condition, explain=str):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, explain()
        time.sleep(0.1)


class Process:
    def __init__(self, command, log, stack, environment):
        self._log = log
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                command, cwd=log.parent, stdout=file, stderr=file, env=environment
            )
        stack.callback(self.kill)

    @property
    def log(self):
        return self._log.read_text()

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def terminate(self):
        self.popen.terminate()
        self.ended_well()

    def ended_well(self, within_s=EXIT_S):
        assert self.popen.wait(within_s) == 0 and "Traceback" not in self.log, self.log


class Rig(ExitStack):
    """Either end comes back on its own port and database, which by default are in `folder`."""

    def __init__(self, folder, central_url=None, local_url=None):
        super().__init__()
        self.folder, self.headend, self.home = folder, None, None
        self.central_url = central_url or f"sqlite:///{folder}/headend.db"
        self.local_url = local_url or f"sqlite:///{folder}/home.db"
        self.central = self.enter_context(open_store(self.central_url))
        self.local = self.enter_context(open_store(self.local_url))
        self._sources = [f"rtp://127.0.0.1:{port}" for port in free_ports(2)]
        # Bound but not listening, so that nobody else is given the port while the headend is down.
        reserved = self.enter_context(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        self._port = reserved.getsockname()[1]
        self.relay = self.enter_context(Relay(self._port))
        self._runs = 0
        self._over = threading.Event()
        player = threading.Thread(target=self._play, args=(tiny_stream(),))
        player.start()
        self.callback(player.join)
        self.callback(self._over.set)

    def start_headend(self, environment=None):
        arguments = (f"--channel=one={self._sources[0]}", f"--listen=127.0.0.1:{self._port}")
        self.headend = self._start(
            "", "headend", f"--db={self.central_url}", *arguments, environment=environment
        )

    def start_home(self, *, patient=True):
        """It uploads more often than usual, to save waiting. If `patient`, its last one ends."""
        setup = "from rrvq_receiver.upload import outbox; outbox.INTERVAL_S = 0.3"
        setup += PATIENT_OUTBOX if patient else ""
        self._seconds = self.folder / f"seconds-{self._runs}.jsonl"
        arguments = (f"--db={self.local_url}", f"--seconds={self._seconds}", "--id=home")
        arguments += ("--channel=one", f"--headend={self.relay.address}")
        self.home = self._start(setup, "receiver", self._sources[1], *arguments)

    def start(self):
        self.start_headend()
        self.start_home()

    def until(self, condition):
        ends = list(filter(None, (self.headend, self.home)))
        # An end that the test has stopped already has its return code.
        running = [end.popen for end in ends if end.popen.returncode is None]

        def logs():
            return "\n".join(end.log for end in ends)

        wait_for(lambda: condition() or any(each.poll() is not None for each in running), logs)
        assert all(each.poll() is None for each in running), logs()

    def measured(self):
        """The seconds of the home's latest run, by its own account."""
        text = self._seconds.read_text() if self._seconds.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def stored(self, channel="one"):
        return self.central.load("home", channel)

    def until_measured(self, count):
        """Wait for so many seconds more."""
        count += len(self.measured())
        self.until(lambda: len(self.measured()) >= count)

    def until_well(self):
        """Wait until a new second, measured against the reference, has reached the headend."""
        last = max((second["start"] for second in self.measured()), default=time.time())
        self.until(lambda: any(s.start > last and s.estimate for s in self.stored()[-3:]))

    def finish(self):
        """SIGTERM has to save and upload the seconds that are still being measured."""
        self.home.popen.terminate()
        self.home.ended_well(TIMEOUT_S)
        self.check()

    def check(self):
        """Both ends hold each of the home's seconds, once."""
        starts = [second["start"] for second in self.measured()]
        assert starts == list(range(starts[0], starts[-1] + 1))
        assert [second.start for second in self.stored()][-len(starts) :] == starts
        assert not any(second.damaged_frames for second in self.stored())
        assert self.local.pending("home", 1) == []
        for channel in ("one", "earlier"):
            self._check_contents(channel)
            assert self.central.load_set_aside("home", channel) == []

    def _check_contents(self, channel):
        """The headend may have settled what the home measured out of touch, and nothing else."""
        seconds = self.local.load("home", channel)
        kept = self.central.load("home", channel)
        assert list(map(fingerprint, kept)) == list(map(fingerprint, seconds))
        wait_for(lambda: self._ledger_is_of(seconds, channel))

    def _ledger_is_of(self, seconds, channel):
        """It is what these seconds give if saved once, each settled unless it still waits."""
        with self.central.database.reading() as connection:
            waiting = set(connection.scalars(sa.select(schema.unsettled.c.start)))
            counted = [
                each if each.start in waiting else _settled(connection, channel, each)
                for each in seconds
            ]
        with (
            tempfile.TemporaryDirectory(dir=self.folder) as folder,
            open_store(f"sqlite:///{folder}/once.db") as once,
        ):
            once.save("home", channel, counted)
            return _ledger(self.central, channel) == _ledger(once, channel)

    def _start(self, setup, *arguments, environment=None):
        self._runs += 1
        command = [*rrvq_after(setup), *map(str, arguments)]
        return Process(command, self.folder / f"{arguments[0]}-{self._runs}.log", self, environment)

    def _play(self, path):
        with ExitStack() as stack:
            senders = [
                stack.enter_context(closing(Sender(u, Impairments()))) for u in self._sources
            ]
            datagrams = scheduled(stack.enter_context(path.open("rb")), loop=True)
            play(takewhile(lambda _: not self._over.is_set(), datagrams), senders, duration_s=600)


def _settled(connection, channel, second):
    if second.unsettled is None:
        return second
    needed = reach(second)
    return settle(second, records.read(connection, channel, needed.start, needed.stop))


def _ledger(store, channel):
    """In it, a second that was counted twice would show."""
    with store.database.reading() as connection:
        feed_id = feeds.find(connection, "home", channel)
        ledger = [
            connection.execute(
                sa.select(*(column for column in table.c if column.name != "feed_id"))
                .where(table.c.feed_id == feed_id)
                .order_by(table.c.start)
            ).all()
            for table in (schema.states, schema.faults, schema.hours)
        ]
    # A row stays, though empty, when its last fault is settled as none.
    return [[row for row in rows if row[-1]] for rows in ledger]
