"""A new loss takes one file and one line in the table. This file is such a one.

It is Hellinger's squared distance, 2 (√v − √y)², which is no β-divergence.
"""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

import dnmf
from dnmf._losses.loss import Loss
from dnmf._losses.multiplicative import MultiplicativeSteps
from dnmf._losses.table import LOSSES
from tests.support.matrices import assert_same_bits, planted


class HellingerSteps(MultiplicativeSteps):
    def gradient_parts(self, V, fitted):
        return 2 * np.sqrt(V / fitted), np.full_like(fitted, 2)

    def divergence(self, V, fitted, p):
        return float(2 * np.sum((np.sqrt(V) - np.sqrt(fitted)) ** 2))


HELLINGER = Loss(
    name="hellinger", degree=1.0, steps=partial(HellingerSteps, 1.0, 2.0), step_power=2.0
)
V = planted(300, 40, 3)


@pytest.fixture(autouse=True)
def in_the_table(monkeypatch):
    monkeypatch.setitem(LOSSES, HELLINGER.name, HELLINGER)


def distance(V, fitted):
    return 2 * np.sum((np.sqrt(V) - np.sqrt(fitted)) ** 2)


@pytest.mark.parametrize("init", ["nndsvda", "sample"])
def test_it_is_lowered_and_reported(init):
    result = dnmf.fit(V, 3, loss="hellinger", init=init)
    assert result.objective == pytest.approx(distance(V, result.W @ result.H))
    rival = dnmf.fit(V, 3)
    assert result.objective < 0.95 * distance(V, rival.W @ rival.H)


def test_it_resumes_and_transforms(tmp_path):
    fit = partial(dnmf.fit, V, 3, loss="hellinger", tol=0)
    fit(max_iter=3, output=tmp_path)
    assert_same_bits(fit(max_iter=9, output=tmp_path), fit(max_iter=9))
    result = dnmf.load(tmp_path)
    w = result.transform(V[:1])[0]
    best = minimize(lambda w: distance(V[0], w @ result.H), w + 0.1, bounds=[(1e-9, None)] * 3)
    assert distance(V[0], w @ result.H) <= 1.001 * best.fun


@pytest.mark.slow
def test_it_serves_the_other_calls(client):
    assert dnmf.select_rank(V, [2, 3], loss="hellinger", max_iter=20).best == 3
    assert dnmf.consensus(V, 3, loss="hellinger", n_init=3).stability.min() > 0.9
    on_workers = dnmf.fit(V, 3, loss="hellinger", client=client, max_iter=5)
    assert on_workers.objective == pytest.approx(distance(V, on_workers.W @ on_workers.H))


def test_what_its_record_does_not_allow_is_refused_by_name():
    with pytest.raises(dnmf.InputError, match="missing='nan' cannot serve loss='hellinger'"):
        dnmf.fit(V, 3, loss="hellinger", missing="nan")
