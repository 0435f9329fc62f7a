"""A headend's alarms on a virtual clock, with the real database, attendance, survey and rules."""

from dataclasses import dataclass, field, replace
from types import SimpleNamespace

from rrvq_common.results.codec import encode_second
from rrvq_common.results.second import Cause, Second, Unsettled
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import records
from rrvq_common.storage.store import Upload
from rrvq_common.v1.reference_pb2 import PROGRESS_LIVE
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_headend.alarms.judge import Judge
from rrvq_headend.reports.policy import Policy
from rrvq_headend.rpc.attendance import Attendance
from support.sample_seconds import T0, clean

# A second is finished at a home this long after it began.
LAG_S = 2
_DARK = Second(0, 25, 0, 25, 0, None, 0.0, 1.0, Cause.NO_SIGNAL)
_UNMEASURED = replace(_DARK, missing_frames=0, unmeasured_frames=25)
SECONDS = {
    "clean": clean(0),
    "dark": _DARK,
    "damaged": replace(clean(0), damaged_frames=5, damaged_share=0.05, cause=Cause.TRANSMISSION),
    "wrecked": replace(clean(0), damaged_frames=25, damaged_share=0.9, cause=Cause.TRANSMISSION),
    "upstream": replace(_UNMEASURED, upstream_frames=25),
    "unsettled": replace(_UNMEASURED, unsettled=Unsettled(dark_frames=25)),
}


@dataclass
class Home:
    """A receiver, which `sees` one of SECONDS on each channel that it watches."""

    name: str
    sees: dict
    phase: int
    connected: bool = True
    presence: int = UploadRequest.PRESENCE_LIVE
    batch: int = 250
    outbox: list = field(default_factory=list)


class Rig:
    """`told` lists each raising and clearing as (seconds since T0, state, alarm)."""

    def __init__(self, store, homes=(), channels=("one",), **policy):
        self.store, self.now = store, T0
        self.policy = Policy.model_validate(policy)
        self.states = dict.fromkeys(channels, ChannelState.WHOLE)
        self.channels = {
            name: SimpleNamespace(recorder=True, progress=PROGRESS_LIVE) for name in channels
        }
        self.homes = {
            name: Home(name, dict.fromkeys(channels, "clean"), index % 5)
            for index, name in enumerate(homes)
        }
        self.told, self.headends, self._unsaved = [], [], {}
        self.start_headend()

    def start_headend(self):
        """The first of `headends` takes the calls."""
        attendance = Attendance(lambda: self.now)
        judge = Judge(self.store.database, attendance, self.channels, lambda: self.policy)
        self.headends.append((attendance, judge))

    def show(self, what, *names):
        for name in names or self.homes:
            self.homes[name].sees = dict.fromkeys(self.homes[name].sees, what)

    def run(self, duration_s):
        """Return what was told meanwhile, as (seconds into this run, state, summary)."""
        began, before = self.now, len(self.told)
        for _ in range(duration_s):
            self.now += 1
            self._record()
            for home in self.homes.values():
                self._measure(home)
            self._upload()
            for _, judge in self.headends:
                judge.sign_in({})
                for alarm in judge.judge(self.now):
                    if alarm.cleared or all(alarm.id != known.id for _, _, known in self.told):
                        state = "cleared" if alarm.cleared else "raised"
                        self.told.append((self.now - T0, state, alarm))
        return [(at + T0 - began, state, it.summary) for at, state, it in self.told[before:]]

    def _record(self):
        for name, state in self.states.items() if self.headends else ():
            self._unsaved.setdefault(name, {})[self.now - 1] = state
        if self.now % 2 == 0 and self._unsaved:
            records.write(self.store.database, self._unsaved)
            self._unsaved = {}

    def _measure(self, home):
        for channel, what in home.sees.items():
            home.outbox.append((channel, replace(SECONDS[what], start=self.now - 1)))

    def _upload(self):
        calls = []
        for home in self.homes.values() if self.headends else ():
            if home.connected and self.now % 5 == home.phase:
                due = [it for it in home.outbox if it[1].start <= self.now - LAG_S][: home.batch]
                del home.outbox[: len(due)]
                for channel in {channel for channel, _ in due} or {"one"}:
                    seconds = [second for name, second in due if name == channel]
                    calls.append((home, Upload(home.name, channel, seconds)))
        self.store.save_many([upload for _, upload in calls])
        for home, upload in calls:
            seconds = map(encode_second, upload.seconds)
            request = UploadRequest(receiver=home.name, seconds=seconds, presence=home.presence)
            with self.headends[0][0].storing(request, upload.channel):
                pass
