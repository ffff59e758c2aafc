import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import dnmf
from dnmf._fitting.rank.folds import groups
from tests.support.matrices import counts, planted
from tests.support.stores import logged, write

pytestmark = pytest.mark.filterwarnings("ignore:The held-out error")


def noisy(seed):
    V = planted(150, 90, 5, noise=0, seed=seed)
    return np.maximum(V + np.random.default_rng(seed).normal(0, 0.1 * V.std(), V.shape), 0)


@pytest.mark.parametrize(
    "make",
    [pytest.param(noisy, marks=pytest.mark.slow), lambda seed: counts(500, 300, 5, 60, seed)],
)
@pytest.mark.slow
def test_it_finds_the_planted_rank_in_9_of_10_seeds(make):
    choices = [dnmf.select_rank(make(seed), range(2, 10)).best for seed in range(10)]
    assert choices.count(5) >= 9, choices


@pytest.mark.parametrize("wide", [False, True])
def test_the_error_is_owen_and_perrys(wide):
    V = noisy(0).T if wide else noisy(0)
    rows, columns = groups(0, "W", 0, V.shape[0]) == 0, groups(0, "H", 0, V.shape[1]) == 0
    rest = dnmf.fit(V[~rows][:, ~columns], 5, tol=1e-9)
    W = np.array([nnls(rest.H.T, row)[0] for row in V[rows][:, ~columns]])
    H = np.array([nnls(rest.W, column)[0] for column in V[~rows][:, columns].T]).T
    corner = V[rows][:, columns]
    selection = dnmf.select_rank(V, [5], folds=1, tol=1e-9)
    expected = np.linalg.norm(corner - W @ H) / np.linalg.norm(corner)
    assert selection.errors == pytest.approx([expected], rel=5e-3)
    assert selection.stability[0] > 0.99


@pytest.mark.parametrize(("ranks", "advice"), [([1, 2, 3], "higher"), ([8, 10, 12], "lower")])
def test_it_says_when_there_is_no_clear_minimum(ranks, advice):
    with pytest.warns(UserWarning, match=f"no clear minimum.*{advice}"):
        selection = dnmf.select_rank(noisy(0), ranks)
    assert not selection.clear and "No clear minimum" in selection._repr_html_()
    assert list(selection.to_pandas().index) == ranks


@pytest.mark.slow
def test_five_ranks_read_v_about_as_often_as_the_slowest_alone(tmp_path):
    root, reads = logged(write(tmp_path / "V", planted(5000, 600, 3, noise=1), 500))

    def passes(ranks):
        dnmf.select_rank(root, ranks, folds=1, max_iter=3, tol=0, memory_limit="50MB")
        return max(reads().values())

    assert 12 <= passes([1, 2, 3, 4, 5]) <= 1.2 * passes([5])


@pytest.mark.parametrize("ranks", [[], 5, [0, 2], [2, 80]])
def test_bad_ranks(ranks):
    with pytest.raises(dnmf.InputError, match="rank"):
        dnmf.select_rank(noisy(0), ranks)


def test_noise_is_told_that_it_has_only_margins():
    noise = [np.random.default_rng(seed).poisson(0.3, (40, 30)) for seed in range(8)]
    choices = [dnmf.select_rank(V, [2, 3, 4, 5, 6]) for V in noise]
    assert not any(each.clear for each in choices)
    assert sum("margins" in each.note for each in choices) >= 7


def test_a_planted_rank_stands_out_from_the_spread_that_is_plotted():
    selection = dnmf.select_rank(noisy(0), range(3, 8))
    assert selection.clear and 0 < selection.spread[2] < -np.diff(selection.errors)[1] / 4
    assert selection.plot().collections


@pytest.mark.slow
def test_batches_give_what_all_fits_at_once_do():
    V, options = planted(300, 6000, 3, noise=1), {"max_iter": 4, "tol": 0, "folds": 1}
    whole, batched = (
        dnmf.select_rank(V, [4, 5, 6, 7], memory_limit=limit, **options) for limit in (None, "40MB")
    )
    assert batched.errors == pytest.approx(whole.errors, rel=1e-4)


@pytest.mark.parametrize("init", [None, pytest.param("sample", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["absent", "nan", "weights", "negative"])
@pytest.mark.slow
def test_the_rank_of_ratings_and_noisy_measurements(kind, init):
    rng = np.random.default_rng(0)
    V = planted(400, 150, 4, noise=0.3)
    seen, sigma = rng.random(V.shape) < 0.35, rng.choice([0.1, 8], V.shape, p=[0.9, 0.1])
    V, options = {
        "absent": (sp.csr_array(V * seen), {"missing": "absent"}),
        "nan": (np.where(seen, np.nan, V), {"missing": "nan"}),
        "weights": (
            V + sigma * rng.normal(size=V.shape),
            {"entry_weights": sigma**-2, "allow_negative": True},
        ),
        "negative": (V + rng.normal(size=V.shape), {"allow_negative": True}),
    }[kind]
    choice = dnmf.select_rank(V, [2, 3, 4, 7], init=init, max_iter=40, **options)
    assert choice.best == 4 and choice.errors[2] < 0.7 * choice.errors[0]
