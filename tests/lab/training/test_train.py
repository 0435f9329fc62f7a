import io

import numpy as np

from rrvq_lab.footage import sample_clip
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training import corpus
from rrvq_lab.training.runs import SCHEME, record_run, replay
from rrvq_lab.training.screens import Chain, record_screen
from rrvq_lab.training.train import UNTRAINED, train, train_maps


def blind_map_r(run, models):
    found = replay(run, models, lambda: 0, 0)
    visible = [known for known in run.frames if known.true_mse.mean() >= 1]
    return np.mean([pearson(known.true_mse, found[known.track.frame].mse) for known in visible])


def test_training_learns_and_is_reproducible(stream):
    runs = [record_run(name, stream(name), RandomLoss(3), 2) for name in ("h264", "mpeg2")]
    files = io.BytesIO(), io.BytesIO()
    for file in files:
        models = train(runs, seed=0, effort=0.01)
        models.save(file)
    assert files[0].getvalue() == files[1].getvalue()
    assert blind_map_r(runs[0], models) > blind_map_r(runs[0], UNTRAINED) + 0.3


def test_untracked_models_learn_to_tell_damage_from_a_copys_noise(stream):
    chains = {"box": Chain(), "capture": Chain(blur=0.1, noise=3)}
    runs = [
        record_screen(name, stream("h264"), chain, RandomLoss(3), 2, SCHEME)
        for name, chain in chains.items()
    ]
    found = replay(runs[1], train_maps(runs, seed=0, effort=0.02), lambda: 1, 0)
    shares = [
        (known.damage_mse / known.true_mse.mean(), each.damage.mean() / each.mse.mean())
        for known in runs[1].frames
        if (each := found[known.track.frame])
    ]
    assert pearson(*np.transpose(shares)) > 0.7


def test_the_corpus_spans_codecs_and_sizes_and_follows_its_seed():
    drawn = corpus.variants(sample_clip(), 10, 0)
    assert drawn == corpus.variants(sample_clip(), 10, 0) != corpus.variants(sample_clip(), 10, 1)
    assert len({variant.setting.encoder for variant in drawn}) == 3
    assert len({variant.setting.width for variant in drawn}) > 2
