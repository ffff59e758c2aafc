"""`make quality` passes today's fits, and fails fits that are worse."""

import sys
from functools import partial

import pytest

import dnmf
from benchmarks.quality.__main__ import main


@pytest.fixture
def judge_digits(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["quality", "--only", "digits", "--work", str(tmp_path)])
    return main


def test_default_fits_are_within_their_limits(judge_digits, capsys):
    judge_digits()
    assert "All 2 cases are within" in capsys.readouterr().out


def test_a_fit_that_stops_early_is_under_its_floor(judge_digits, monkeypatch):
    monkeypatch.setattr(dnmf, "fit", partial(dnmf.fit, init="random", max_iter=1))
    with pytest.raises(SystemExit, match="digits: explained"):
        judge_digits()
