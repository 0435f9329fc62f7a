"""The central database stops, and the link is cut and stalled."""

from rrvq_headend.server import serve
from rrvq_receiver.client.connection import connect
from rrvq_receiver.upload.outbox import Outbox
from support.databases import postgres
from support.fault_rig import Rig
from support.processes import TIMEOUT_S


def test_a_stopped_database_a_cut_link_and_a_stalled_one_pass_by_themselves(tmp_path):
    with Rig(tmp_path, postgres().new_database()) as rig:
        rig.start()
        rig.until_well()
        postgres().stop()
        try:
            rig.until(lambda: "its database cannot be written" in rig.home.log)
            before = len(rig.measured())
            rig.until(lambda: any(not s["unmeasured_frames"] for s in rig.measured()[before:]))
            rig.relay.cut()
        finally:
            postgres().start()
        rig.until(lambda: "the headend is back" in rig.home.log)
        rig.relay.flowing.clear()
        rig.until(lambda: "it does not answer" in rig.home.log)
        rig.relay.flowing.set()
        rig.until_well()
        rig.finish()


def test_both_ends_obey_sigterm_with_the_link_stalled_and_the_database_locked(
    tmp_path, brisk, monkeypatch
):
    monkeypatch.setattr("rrvq_receiver.upload.outbox.CLOSE_TIMEOUT_S", TIMEOUT_S)
    with Rig(tmp_path) as rig:
        with rig.central.database.writing():
            rig.start_headend()
            rig.start_home(patient=False)
            rig.until_measured(2)
            rig.relay.flowing.clear()
            rig.home.popen.terminate()
            rig.headend.terminate()
        rig.home.ended_well()
        assert rig.stored() == [] and "they stay in" in rig.home.log
        with serve({}, "127.0.0.1:0", rig.central) as port, connect(f"127.0.0.1:{port}") as line:
            Outbox(rig.local, "home", "one", line).close()
        rig.check()
