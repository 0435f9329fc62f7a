import numpy as np

from rrvq_headend.channels.stillness import Stillness

RANDOM = np.random.default_rng(1)
SCENE = RANDOM.uniform(40, 200, (36, 44)).astype(np.float32)


def stills(pictures):
    stillness = Stillness()
    return [stillness.push(picture) for picture in pictures][25:]


def coded():
    return SCENE + RANDOM.normal(0, 2, SCENE.shape).astype(np.float32)


def test_a_still_stays_one_through_its_intra_pictures():
    assert all(stills([picture for _ in range(10) for picture in [coded()] * 12]))


def test_faint_motion_is_no_still_in_every_picture_nor_if_it_adds_up_in_few():
    assert not any(stills([coded() for _ in range(50)]))
    slow = stills([SCENE + 2 * (index // 5) for index in range(125)])
    assert not any(all(slow[at : at + 25]) for at in range(0, 100, 25))
