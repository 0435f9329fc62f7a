from rrvq_common.reference.generator import Purpose, draw

MASK = 2**64 - 1


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def test_the_plain_form_is_splitmix64():
    assert mix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF


def test_draws_follow_the_specification():
    seed, frame, golden = MASK - 5, 2**40, 0x9E3779B97F4A7C15
    start = mix(seed + golden * (8 * frame + 3) & MASK)
    expected = [mix(start + golden * index & MASK) for index in range(1, 6)]
    assert draw(seed, Purpose.DITHER, 5, frame).tolist() == expected
