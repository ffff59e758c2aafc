"""Whole calls stay under `memory_limit`, on shapes that put their bytes in unusual places."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

import dnmf
from tests.support.processes import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
LIMIT = 700_000_000
BYTES_BESIDE_THE_TEXT = 450_000_000  # more than the limit leaves beside the interpreter


def peaks(folder, **calls):
    """Make the calls in one new process, and give its peak RSS after each."""
    lines = ["import contextlib, dnmf, runpy, sys", f"limit = {{'memory_limit': {LIMIT}}}"]
    for name, call in calls.items():
        status = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
        lines += [call, f"print('peak', {name!r}, {status})"]
    done = run(sys.executable, "-c", "\n".join(lines), cwd=folder)
    assert done.returncode == 0, done.stderr
    found = [line.split() for line in done.stdout.splitlines() if line.startswith("peak")]
    return {name: 1024 * int(kilobytes) for _, name, kilobytes in found}


def over_the_limit(found):
    return {name: peak for name, peak in found.items() if peak >= LIMIT}


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))]
)
def test_from_text_to_tables_with_many_columns_or_long_ids(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = int(10 ** rng.uniform(3.5, 5.5))
    columns = int(10 ** rng.uniform(0, 2))
    of_ids = rng.choice([0.02, 0.5, 0.98])
    row_bytes = BYTES_BESIDE_THE_TEXT / rows
    id_length = int(row_bytes * of_ids)
    cell_length = int(row_bytes * (1 - of_ids) / columns)
    records = (
        f"({{'id': str(k).zfill({id_length}), 'text': f'a{{k % 9}} b{{k % 7}}', 'year': k % 5}}"
        f" | {{f'c{{j}}': str(k).zfill({cell_length}) for j in range({columns})}}"
        f" for k in range({rows}))"
    )
    export = f"export topics --what W --output W.parquet --memory-limit {LIMIT}".split()
    found = peaks(
        tmp_path,
        vectorize=f"dnmf.vectorize({records}, 'V', metadata='all', **limit)",
        filter="V = dnmf.prepare('V', filters=[('year', '>', 0)], **limit)",
        fit="dnmf.fit(V, 3, max_iter=1, output='topics', **limit); del V",
        prevalence="result = dnmf.load('topics'); result.prevalence('year', **limit)",
        documents="result.top_documents(V='V', metadata='all', **limit)",
        report="result.report('report.html', **limit)",
        transform=f"result.transform({records}, output='new', **limit)",
        convert="dnmf.convert('V', 'copy', **limit)",
        export=f"from dnmf._cli.main import main; assert main({export}) == 0",
    )
    assert not over_the_limit(found), (rows, columns, id_length, cell_length)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))]
)
def test_long_documents_are_counted_or_refused(tmp_path, seed):
    rng = np.random.default_rng(seed)
    words = int(10 ** rng.uniform(6.1, 6.9))
    vocabulary = rng.integers(ord("a"), ord("z"), (int(10 ** rng.uniform(1, 6.5)), 7), np.uint8)
    vocabulary[:, -1] = ord(" ")
    line = vocabulary[rng.integers(len(vocabulary), size=words)].tobytes() + b"\n"
    (tmp_path / "a.txt").write_bytes(3 * line)
    settings = f"ngram_range=(1, {rng.integers(1, 3)}), max_df=1.0, max_features=1000"
    call = (
        f"try: dnmf.vectorize('a.txt', 'V', {settings}, **limit)\n"
        "except dnmf.InputError as error: assert 'split the document' in str(error), error"
    )
    assert not over_the_limit(peaks(tmp_path, vectorize=call))


@pytest.mark.parametrize("seed", [pytest.param(k, marks=pytest.mark.slow) for k in range(6)])
def test_a_fit_of_a_high_rank_keeps_the_plan_that_was_accepted(tmp_path, seed):
    rng = np.random.default_rng(seed)
    r = int(rng.integers(100, 400))
    m = int(rng.uniform(12e6, 18e6) / r)
    n = int(10 ** rng.uniform(4, 4.8))
    columns = rng.integers(m // 250, size=(n, 1)) * 250 + rng.integers(250, size=(n, 20))
    V = sp.csr_array((np.ones(20 * n, "f4"), (np.repeat(np.arange(n), 20), columns.ravel())))
    dnmf.convert(V, tmp_path / "V")
    call = f"dnmf.fit('V', {r}, max_iter={rng.integers(1, 4)}, output='topics', **limit)"
    assert not over_the_limit(peaks(tmp_path, fit=call)), (n, m, r)


def test_a_document_that_cannot_be_counted_is_named(tmp_path):
    texts = {"short": "pear", "long": "pear plum " * 1_000_000}
    with pytest.raises(dnmf.InputError, match=r"'long' has 10 MB.*Raise memory_limit"):
        dnmf.vectorize(texts, tmp_path / "V", memory_limit="100MB")
