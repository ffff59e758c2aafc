import pickle

import numpy as np
import pytest

from dnmf._seeds import stream_key
from dnmf._starts.sample.drawing import Keys, Reservoir

WEIGHTS = np.random.default_rng(0).lognormal(0, 2, 3000)


def draw(seed, edges, reservoirs=1):
    parts = [Reservoir(200) for _ in range(reservoirs)]
    for index, rows in enumerate(np.split(np.arange(3000), edges)[::-1]):
        keys = Keys.drawn(stream_key(seed), rows[0], WEIGHTS[rows], np.ones(len(rows)))
        part = parts[index % reservoirs]
        if (wanted := part.wanted(keys)).any():
            part.add(rows[wanted, None], keys[wanted])
    return sum(map(pickle.loads, map(pickle.dumps, parts[1:])), parts[0]).sample()


@pytest.mark.parametrize("seed", range(5))
def test_no_chunking_and_no_number_of_workers_changes_the_sample(seed):
    edges = np.sort(np.random.default_rng(seed).choice(np.arange(1, 3000), 20, replace=False))
    whole, split = draw(seed, []), draw(seed, edges, 3)
    np.testing.assert_array_equal(whole.lines, split.lines)
    assert whole.threshold == split.threshold and len(whole.lines) == 200


def test_weighted_sums_are_unbiased_and_heavy_rows_are_certain():
    samples, first = [draw(seed, []) for seed in range(200)], np.arange(3000) < 1000
    sums = [(WEIGHTS * first)[s.keys.numbers] @ (1 / s.chances) for s in samples]
    assert np.mean(sums) == pytest.approx(WEIGHTS[first].sum(), rel=0.015)
    assert all(WEIGHTS.argmax() in each.keys.numbers for each in samples)
