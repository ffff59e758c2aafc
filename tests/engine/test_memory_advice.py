"""A call that is refused for its memory limit runs under the limit that the refusal advises."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from dask.utils import parse_bytes

import dnmf
from dnmf._engine.memory import Capacity, Demand
from dnmf._engine.plan import advising_a_limit, make_plan
from dnmf._matrix.base import Layout

pytestmark = pytest.mark.filterwarnings("ignore")


def advised(refusal, what="memory_limit"):
    found = re.search(rf"{what} above ([\d.]+ \w?B)", str(refusal))
    return found and parse_bytes(found[1])


def random_plan(rng):
    n, m = (int(10 ** rng.uniform(2, top)) for top in (9, 6))
    sparse, r, workers = rng.random() < 0.5, int(10 ** rng.uniform(0, 3)), int(rng.choice([0, 3]))
    chunk = (1, 1) if sparse else (min(n, 1000), min(m, 1000))
    V = Layout((n, m), False, n * (min(m, 100) if sparse else m), sparse, chunk, 1 << 20)
    demand = Demand(r + 10, 4 * r, np.dtype("f4"), has_output=rng.random() < 0.5)
    limit, cap = (int(10 ** rng.uniform(6, 10)) for _ in range(2))
    return V, demand, Capacity(4, limit, workers, 2, min(limit, cap), cap if workers else None)


def test_every_plan_fits_from_the_advised_limit_on():
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(300):
        V, demand, capacity = random_plan(rng)
        try:
            with advising_a_limit(V, demand, capacity):
                make_plan(V, demand, capacity)
        except dnmf.InputError as refusal:
            if not (limit := advised(refusal)):
                assert "Pass `output`" in str(refusal)
                continue
            refusals += 1
            own = advised(refusal, "own limit")
            cap = int(0.65 * own) + 1 if own else capacity.worker_cap
            for more in (limit, int(limit * rng.uniform(1, 3))):
                raised = Capacity(4, more, capacity.workers, 2, min(more, cap or more))
                assert make_plan(V, demand, raised).tasks >= 1
    assert refusals > 100


def transform(V, r, max_iter, **options):
    limit = options.pop("memory_limit")
    return dnmf.fit(V, r, max_iter=1, init="random", **options).transform(V, memory_limit=limit)


CALLS = [
    dnmf.fit,
    lambda V, r, **options: dnmf.fit(V, r, init="sample", **options),
    lambda V, r, **options: dnmf.consensus(V, r, n_init=3, **options),
    lambda V, r, **options: dnmf.select_rank(V, [r], folds=1, **options),
    transform,
]


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 60))]
)
def test_the_refused_call_runs_under_the_advised_limit(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape, r = rng.choice([150, 600, 2500], 2, replace=False), int(rng.integers(3, 16))
    V = sp.random_array(shape, density=0.05, format=rng.choice(["csr", "csc"]), rng=rng)
    options = [{}, {}, {"loss": "kl"}, {"missing": "absent"}][rng.integers(4)]
    V = V.toarray() if "missing" not in options and rng.random() < 0.4 else V
    V = dnmf.convert(V, tmp_path / "V") if rng.random() < 0.4 else V
    call = CALLS[seed % len(CALLS)]
    with pytest.raises(dnmf.InputError, match="Raise memory_limit above") as refusal:
        call(V, r, max_iter=1, memory_limit="30kB", **options)
    assert call(V, r, max_iter=1, memory_limit=advised(refusal.value), **options) is not None
