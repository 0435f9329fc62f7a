import numpy as np
import pytest

from rrvq_common.media.blocks import Grid
from rrvq_common.media.statistics import Statistics
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.estimation.fusion.grids import in_blocks
from rrvq_receiver.estimation.fusion.prior_maps import block_means, gather
from rrvq_receiver.tracking.motion import carry
from rrvq_receiver.tracking.track import Motion, Track

ROWS, COLUMNS = 5, 19


@pytest.mark.parametrize("block", [16, 32])
@pytest.mark.parametrize("predicted", [True, False])
def test_the_maps_are_those_that_the_networks_were_trained_on(block, predicted):
    rng = np.random.default_rng(0)

    def maps(*layers):
        return rng.random((*layers, ROWS, COLUMNS), np.float32)

    seen = Statistics(Grid(16 * ROWS, 16 * COLUMNS, 16), *maps(8), 0.0)
    (lost, marks, activity, following), (past, future, earlier) = maps(4), maps(3, 3)
    vectors = rng.normal(0, 9, (2, ROWS, COLUMNS, 2)).astype(np.float32)
    motion = Motion(maps(2) / 2 * predicted, vectors)
    track = Track(0, "B", lost, marks, motion if predicted else None, None, None)
    grid = Grid(16 * ROWS, 16 * COLUMNS, block)
    evidence = Evidence(grid, None, None, seen, activity, 0, "h264")

    found = block_means(gather(evidence, track, (past, future, earlier), following), grid)

    carried, intra = carry(motion, past, future), 1 - motion.weights.sum(0)
    speed = (motion.weights * np.abs(vectors).sum(-1)).sum(0)
    edges = ((seen.left - seen.across).clip(0) + (seen.top - seen.down).clip(0)) ** 2
    texture = seen.across**2 + seen.down**2
    picture = np.stack([seen.change, following, activity, seen.variance, texture, edges])
    sizes = [
        *(*carried, past[0], future[0], earlier[0]),
        *(speed, lost * speed, intra * marks * seen.variance, *picture, *(picture * lost)),
        *(lost * earlier[0], lost * carried[0], marks * edges),
    ]
    shares = [lost, marks, intra, motion.weights[1], seen.correlation]
    for ours, plain in zip(found, (sizes, shares), strict=True):
        assert np.allclose(ours, in_blocks(np.stack(plain), grid), atol=1e-5)
