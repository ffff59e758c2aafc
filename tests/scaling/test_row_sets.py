"""Sets of rows and lazy lines, against NumPy's arrays."""

import pickle

import numpy as np
import pytest

from dnmf._row_sets import STRETCH, RowSet, among, own_part
from dnmf._store.arrays import create_array
from dnmf._store.lazy import NumberedLines, StackedLines, StoredLines
from dnmf._store.location import Location


def mask_for(rng):
    """Stretches that are empty, full, thin or dense, and a short last one."""
    shares = np.repeat(rng.choice([0, 1, 1e-4, 0.5], 5), STRETCH)[: -rng.integers(1, STRETCH)]
    mask = rng.random(len(shares)) < shares
    mask[rng.integers(len(mask), size=2)] = True
    return mask


@pytest.mark.parametrize("seed", range(8))
def test_a_set_behaves_as_its_numbers(seed):
    rng = np.random.default_rng(seed)
    mask = mask_for(rng)
    numbers, total = np.flatnonzero(mask), len(mask)
    halves = np.array_split(numbers, 2)
    rows = RowSet.of_mask(mask)
    for same in (
        rows,
        RowSet.of_numbers(np.array_split(numbers, 7), total),
        RowSet.union([RowSet.of_numbers([half], total) for half in halves]),
        RowSet.joined(list(map(RowSet.of_mask, np.split(mask, [2 * STRETCH])))),
        RowSet.of_mask(~mask).complement(),
    ):
        np.testing.assert_array_equal(same, numbers)
    positions = rng.integers(len(numbers), size=50)
    np.testing.assert_array_equal(rows[positions], numbers[positions])
    probes = rng.integers(total + 1, size=50)
    np.testing.assert_array_equal(rows.searchsorted(probes), numbers.searchsorted(probes))
    first, last = sorted(positions[:2])
    part = own_part(rows, first, last + 1)
    np.testing.assert_array_equal(part[first : last + 1], numbers[first : last + 1])
    inner = rng.random(len(numbers)) < 0.5
    np.testing.assert_array_equal(among(rows, RowSet.of_mask(inner)), numbers[inner])

    runs = np.sort(rng.integers(total, size=6)).reshape(3, 2)
    left = np.setdiff1d(np.arange(total), np.concatenate([np.arange(*run) for run in runs]))
    np.testing.assert_array_equal(RowSet.without(runs.tolist(), total), left)


def test_a_worker_is_sent_only_its_own_rows():
    changed_file = RowSet.without([(1000, 2000)], 500_000_000)
    assert len(pickle.dumps(changed_file)) < 100_000
    every_other = RowSet.of_mask(np.arange(10_000_000) % 2 == 0)
    assert len(pickle.dumps(own_part(every_other, 1_000_000, 1_050_000))) < 30_000


def test_lazy_lines_are_chosen_and_stacked_as_arrays_are(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.integers(1000, size=5000)
    stored = create_array(Location(str(tmp_path)), [5000], [300], values.dtype)
    stored[...] = values
    lines = StackedLines([StoredLines.of(stored), values[:7], NumberedLines(range(90), int)])
    values = np.concatenate([values, values[:7], np.arange(90)])
    for _ in range(30):
        mask = rng.random(len(values)) < rng.choice([0.002, 0.5])
        mask[-1] = True
        for key in (RowSet.of_mask(mask), rng.permutation(np.flatnonzero(mask))):
            wanted = values[np.asarray(key)]
            first = rng.integers(len(wanted))
            sent = pickle.loads(pickle.dumps(lines[key][first:]))
            np.testing.assert_array_equal(sent, wanted[first:])
