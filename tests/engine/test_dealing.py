from collections import Counter
from itertools import product

import numpy as np
import pytest

from dnmf._engine.cluster.dealing import Pace, deal


@pytest.mark.parametrize("seed", range(20))
def test_a_deal_ends_soonest_and_moves_the_fewest_blocks(seed):
    rng = np.random.default_rng(seed)
    speeds = dict(zip("abc", rng.choice([0.1, 0.5, 1, 1, 4], 3), strict=True))
    old = [[None, *speeds][k] for k in rng.integers(0, 4, 11)]
    new = deal(old, speeds, most=11)

    def end(counts):
        return max(count / speeds[worker] for worker, count in counts.items())

    splits = (
        dict(zip("abc", c, strict=True)) for c in product(range(12), repeat=3) if sum(c) == 11
    )
    assert end(Counter(new)) == min(map(end, splits))
    stayed = sum(a == b for a, b in zip(old, new, strict=True))
    assert stayed == (Counter(old) & Counter(new)).total()


def test_no_worker_gets_more_than_it_can_hold():
    assert Counter(deal([None] * 10, {"a": 9, "b": 1}, most=6)) == {"a": 6, "b": 4}


def test_a_pace_changes_only_when_three_passes_agree():
    pace, values = Pace(), []
    for share in (0.1, 0.9, 0.1, 0.1, 0.2, 1, 1, 1):
        pace.note(share, seconds=1)
        values.append(pace.value)
    assert values == [1, 1, 1, 1, 0.2, 0.2, 0.2, 1]
