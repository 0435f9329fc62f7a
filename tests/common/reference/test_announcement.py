from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.reference.announcement import Announced, pack, unpack


@given(st.lists(st.integers(0, 2**33 - 1), min_size=1, max_size=20))
def test_any_timestamps_survive_the_wire(times):
    frames = [Announced(7 + i, 2**32 - 1 - i, pts, 3003, 720, 576) for i, pts in enumerate(times)]
    assert unpack(pack(frames)) == frames


def test_a_regular_stream_costs_little_more_than_its_digests_and_motion():
    frames = [Announced(i, i, (3000 * i - 9000) % 2**33, 3000, 720, 576) for i in range(30)]
    assert pack(frames).ByteSize() <= 5 * 30 + 20


def test_a_change_of_size_ends_the_batch():
    frames = [Announced(0, 1, 0, 3000, 720, 576), Announced(1, 2, 3000, 3000, 1280, 720)]
    assert unpack(pack(frames)) == frames[:1]


@given(st.lists(st.integers(300, 900_000), min_size=1, max_size=20))
def test_any_durations_share_one_message(durations):
    frames = [Announced(i, i, 3000 * i, each, 720, 576) for i, each in enumerate(durations)]
    assert unpack(pack(frames)) == frames


def test_frames_with_grain_are_doubtful_only_to_the_first_release():
    frames = [Announced(i, i, 3000 * i, 3000, 720, 576) for i in range(2)]
    message = pack([frames[0], frames[1]._replace(grain=True)])
    assert message.doubtful and unpack(message) == frames
