"""Stopping and going on, in one process."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import assert_same_bits, counts, planted, true_error
from tests.support.stores import snapshot, write

V = planted(noise=1)


class PowerCut(BaseException):
    """Ends a fit with no chance to save."""


def fit(output, matrix=V, cut_at=None, seen=None, **options):
    def watch(record):
        if seen is not None:
            seen.append(record.iteration)
        if record.iteration == cut_at:
            raise PowerCut

    options = {"r": 5, "max_iter": 12, "tol": 0, "checkpoint_every": 0, **options}
    return dnmf.fit(matrix, output=output, callback=watch, **options)


def cut(output, at=6, **options):
    with pytest.raises(PowerCut):
        fit(output, cut_at=at, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "pg"},
        {"solver": "direct-pg"},
        {"solver": "a-mu", "balance": 1.0},
        {"matrix": V.T.astype(np.float32), "balance": 1.0},
        {"n_init": 2},
        {"stop": "kkt", "tol": 1e-12},
        {"matrix": counts(dtype=np.float32).tocsc()},
    ],
    ids=str,
)
def test_a_resumed_fit_ends_with_the_same_bits(options, tmp_path):
    cut(tmp_path / "out", **options)
    seen = []
    assert_same_bits(fit(tmp_path / "out", seen=seen, **options), fit(None, **options))
    assert seen[0] in (5, 6)


def test_a_finished_call_returns_the_stored_result_and_a_higher_limit_goes_on(tmp_path):
    first, seen = fit(tmp_path / "out"), []
    before = snapshot(tmp_path)
    assert_same_bits(fit(tmp_path / "out", seen=seen), first)
    assert not seen and snapshot(tmp_path) == before
    assert_same_bits(fit(tmp_path / "out", seen=seen, max_iter=15), fit(None, max_iter=15))
    assert seen == [13, 14, 15] and dnmf.load(tmp_path / "out").n_iter == 15


def test_the_same_matrix_stored_otherwise_resumes(tmp_path):
    cut(tmp_path / "out")
    seen = []
    fit(tmp_path / "out", write(tmp_path / "V", V, 17), seen=seen)
    assert seen[0] == 6


def test_a_converged_fit_leaves_no_checkpoint(tmp_path):
    assert fit(tmp_path / "out", tol=1e-3, max_iter=100).converged
    assert os.listdir(tmp_path / "out/runs") == ["zarr.json"]


def swapped():
    other = V.copy()
    other[[3, 4]] = other[[4, 3]]
    return other


@pytest.mark.parametrize(
    ("change", "named"),
    [({"matrix": swapped()}, "V"), ({"r": 4}, "r"), ({"seed": 1}, "seed"), ({"tol": 0.1}, "tol")],
)
@pytest.mark.parametrize("begin", [fit, cut])
def test_another_call_is_refused(begin, change, named, tmp_path):
    begin(tmp_path / "out")
    before = snapshot(tmp_path)
    with pytest.raises(dnmf.InputError, match=f"a different {named}\\..*overwrite"):
        fit(tmp_path / "out", **change)
    assert snapshot(tmp_path) == before


def test_overwrite_keeps_the_old_result_until_the_new_one_and_spares_other_files(tmp_path):
    output = tmp_path / "out"
    old = fit(output)
    for place in (output, output / "runs"):
        (place / "notes.txt").write_text("mine")
    cut(output, r=3, overwrite=True)
    assert_same_bits(dnmf.load(output), old)
    assert_same_bits(fit(output, r=3, overwrite=True), dnmf.load(output))
    assert dnmf.load(output).H.shape[0] == 3 and len(list(output.rglob("notes.txt"))) == 2


def test_what_dnmf_did_not_write_is_never_an_output(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").write_text("mine")
    stored = write(tmp_path / "V", V)
    before = snapshot(tmp_path)
    for output in (tmp_path / "thesis", tmp_path / "thesis/chapter.tex", stored):
        with pytest.raises(dnmf.InputError, match="not a dnmf result"):
            fit(output, stored, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("part", ["W/c/0/0/0/0", "H/zarr.json", "grams/c/0/0/0"])
@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 20)])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(part, harm, tmp_path):
    cut(tmp_path / "out")
    newest = max((tmp_path / "out/runs").glob("*-*"), key=lambda path: int(path.name[13:]))
    harm(newest / "0" / part)
    seen = []
    with pytest.warns(UserWarning, match="goes back to the one before"):
        assert_same_bits(fit(tmp_path / "out", seen=seen), fit(None))
    assert seen[0] == 5


def test_an_unfinished_output_does_not_load(tmp_path):
    cut(tmp_path / "out")
    with pytest.raises(dnmf.InputError, match="no finished result"):
        dnmf.load(tmp_path / "out")


def test_a_start_alone_does_not_change_the_fit_that_follows(tmp_path):
    fit(tmp_path / "out", solver="direct-pg", max_iter=0)
    assert_same_bits(fit(tmp_path / "out", solver="direct-pg"), fit(None, solver="direct-pg"))


@pytest.mark.parametrize("part", ["W/c/0/0", "W/zarr.json"])
def test_overwrite_replaces_a_damaged_result(part, tmp_path):
    whole = fit(tmp_path / "out")
    os.truncate(tmp_path / "out" / part, 20)
    with pytest.raises(dnmf.InputError, match="overwrite=True"):
        fit(tmp_path / "out")
    fit(tmp_path / "out", overwrite=True)
    assert_same_bits(dnmf.load(tmp_path / "out"), whole)


def test_a_users_folder_under_an_arrays_name_is_refused_at_once(tmp_path):
    fit(tmp_path / "out", max_iter=2)
    (tmp_path / "out/row").mkdir()
    (tmp_path / "out/row/notes.txt").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(dnmf.InputError, match="not written by dnmf"):
        fit(tmp_path / "out")
    assert snapshot(tmp_path) == before


def test_going_on_does_not_discard_another_calls_checkpoints(tmp_path):
    fit(tmp_path / "out", max_iter=2)
    cut(tmp_path / "out", seed=1, overwrite=True)
    with pytest.raises(dnmf.InputError, match="a different seed"):
        fit(tmp_path / "out")


def test_other_names_are_other_data(tmp_path):
    old, new = (pd.DataFrame(V).add_prefix(prefix) for prefix in ("old", "new"))
    assert_same_bits(fit(tmp_path / "out", old), fit(tmp_path / "out", old))
    with pytest.raises(dnmf.InputError, match="other column names"):
        fit(tmp_path / "out", new)
    assert fit(tmp_path / "out", new, overwrite=True).column_names[0] == "new0"


def test_a_lazy_w_does_not_turn_into_a_later_one(tmp_path):
    fit(tmp_path / "out", max_iter=2)
    lazy = dnmf.load(tmp_path / "out", memory_limit="20kB").W
    fit(tmp_path / "out", max_iter=3)
    with pytest.raises(dnmf.InputError, match="replaced since it was opened"):
        np.asarray(lazy)


def interrupt_at(iteration):
    return lambda record: record.iteration == iteration and signal.raise_signal(signal.SIGINT)


def test_ctrl_c_checkpoints(tmp_path):
    with pytest.raises(KeyboardInterrupt, match="resumes"):
        dnmf.fit(V, 5, tol=0, output=tmp_path / "out", callback=interrupt_at(7))
    seen = []
    assert_same_bits(fit(tmp_path / "out", seen=seen), fit(None))
    assert seen[0] == 8 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_without_an_output_hands_over_the_progress():
    with pytest.raises(KeyboardInterrupt, match=r"sys\.last_value\.result") as caught:
        dnmf.fit(V, 5, tol=0, callback=interrupt_at(7))
    result = caught.value.result
    assert (result.n_iter, result.stop_reason) == (7, "interrupted")
    assert result.relative_error == pytest.approx(true_error(V, result))
