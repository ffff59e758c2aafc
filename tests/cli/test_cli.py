import csv
import io
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dnmf
from dnmf._cli import arguments, output
from tests.support.matrices import assert_same_bits, planted
from tests.support.processes import DNMF, run

HOSTILE = ["=1+1", "+SUM(A1)", "-2", "@cmd", "<script>alert(1)</script>", "\x1b[2J"]
FRAME = pd.DataFrame(
    planted(60, 12, 3),
    [*HOSTILE, *(f"d{i}" for i in range(54))],
    [*HOSTILE, *(f"t{j}" for j in range(6))],
)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    dnmf.fit(dnmf.convert(FRAME, folder / "V"), 3, output=folder / "out")
    return folder / "V", folder / "out"


def test_help_imports_nothing_heavy():
    done = run(sys.executable, "-X", "importtime", "-m", "dnmf", "--help")
    assert done.returncode == 0 and "select-rank" in done.stdout and "numpy" not in done.stderr


@pytest.mark.parametrize("name", ["fit", "convert", "vectorize", "select-rank"])
def test_every_argument_has_a_flag(name):
    from inspect import Parameter, signature

    parameters = signature(getattr(dnmf, name.replace("-", "_"))).parameters.values()
    wanted = {each.name for each in parameters if each.kind is Parameter.KEYWORD_ONLY}
    assert wanted - {flag.name for flag in arguments.COMMANDS[name][2]} <= {"callback"}


def test_fit_equals_the_function(command, stores, tmp_path):
    flags = "--rank 2 --solver a-mu --init random --seed 3 --max-iter 7 --penalty l1_w=.1,l2_h=.2"
    code, out, errors = command("fit", stores[0], *flags.split(), "--output", tmp_path / "out")
    assert code == 0 and "7 iterations (max_iter)" in out
    assert "iteration 7" in errors and "warning: The fit stopped" in errors
    options = {"solver": "a-mu", "init": "random", "seed": 3, "max_iter": 7}
    expected = dnmf.fit(stores[0], 2, penalty=dnmf.Penalty(l1_w=0.1, l2_h=0.2), **options)
    assert_same_bits(dnmf.load(tmp_path / "out"), expected)


def test_a_terminal_gets_a_bar(stores, tmp_path):
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    subprocess.run([*DNMF, "fit", stores[0], "-r", "3", "-o", tmp_path / "out"], stderr=theirs)
    assert "of at most 500" in os.read(ours, 1 << 16).decode(errors="replace")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.zarr --rank 2 --output OUT", "does not exist"),
        ("fit V --rank 99 --output OUT", "above min"),
        ("fit V --rank two --output OUT", "cannot use 'two'"),
        ("fit V --output OUT", "--rank"),
        ("fit V --rank 2 --output OUT --penalty l3=1", "l1_w"),
        ("fit V --rank 2 --output OUT --keep 2", "--run"),
        ("fit V --rank 2 --output OUT --run ../up", "name"),
        ("fit V --rank 2 --output OUT --init svd", "init must be"),
        ("topics V", "not a dnmf result"),
        ("select-rank V", "--ranks"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(command, stores, tmp_path, line, message):
    words = [{"V": stores[0], "OUT": tmp_path / "out"}.get(word, word) for word in line.split()]
    code, _, errors = command(*words)
    assert code == 2 and message in errors and errors.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_info(command, stores):
    assert "60 × 12, dense" in command("info", stores[0])[1]
    assert "100% kept in memory" in command("info", stores[0], "--rank", 3)[1]
    assert command("info", stores[0], "--rank", 3, "--memory-limit", "1kB")[0] == 2
    assert "converged" in command("info", stores[1])[1]


def test_from_text_to_tables(command, tmp_path):
    (tmp_path / "a.txt").write_text("cats purr\ncats purr loudly\nships sail\nships sail far\n" * 3)
    (tmp_path / "new.txt").write_text("ships\n")
    matrix, new, result = (tmp_path / name for name in ("V", "new", "out"))
    assert "12 × 6" in command("vectorize", tmp_path / "a.txt", matrix)[1]
    command("vectorize", tmp_path / "new.txt", new, "--like", matrix)
    command("fit", matrix, "-r", 2, "-o", result)
    lines = command("topics", result, "-k", 2)[1].splitlines()
    ships = next(k for k, line in enumerate(lines) if "ships" in line and "sail" in line)
    table = pd.read_csv(io.StringIO(command("transform", result, new)[1]), index_col="row")
    assert table.loc["new.txt:1"].idxmax() == f"component_{ships}"


@pytest.mark.parametrize("what", ["W", "H", "topics"])
def test_export_keeps_text_as_text(command, stores, tmp_path, what):
    top = ["-k", 12] * (what == "topics")
    for name in ("a.csv", "a.parquet"):
        assert command("export", stores[1], "--what", what, *top, "-o", tmp_path / name)[0] == 0
    cells = {cell for row in csv.reader((tmp_path / "a.csv").open()) for cell in row}
    assert "'=1+1" in cells and not any(cell.startswith(tuple("=+-@")) for cell in cells)
    table, result = pd.read_parquet(tmp_path / "a.parquet"), dnmf.load(stores[1])
    assert "=1+1" in table.to_numpy()
    if what != "topics":
        np.testing.assert_array_equal(table.iloc[:, 1:], result.W if what == "W" else result.H.T)
    assert command("export", stores[1], "-o", tmp_path / "a.csv")[0] == 2


def test_export_refuses_top_for_a_table_that_is_not_ranked(command, stores):
    code, _, log = command("export", stores[1], "--what", "W", "--top", 3)
    assert code == 2 and "--top goes with --what topics" in log


@pytest.mark.parametrize("r", [350, 1000])
def test_a_termination_message_stays_within_the_limit_of_kubernetes(r):
    ids = list(range(1000, 1000 + r))
    changes = {"kept": ids[:-2], "new": ids[-2:], "retired": [3, 4]}
    summary = {"status": "finished", "ids": ids, "changes": changes, "error": "€" * r}
    assert json.loads(output.as_written_to("summary.json", summary)) == summary
    message = output.as_written_to("/dev/termination-log", summary)
    found = json.loads(message)
    assert len(message.encode()) <= 4096 and found["changes"]["new"] == ids[-2:]
    assert {key for key in summary if found[key] != summary[key]} == set(found["shortened"])


def test_terms_reach_neither_the_terminal_nor_the_page_as_code(command, stores, tmp_path):
    assert "\x1b" not in command("topics", stores[1], "-k", 12)[1]
    command("report", stores[1], "-o", tmp_path / "page.html", "--title", "<i>")
    for page in ((tmp_path / "page.html").read_text(), dnmf.load(stores[1])._repr_html_()):
        assert "&lt;script&gt;" in page and "<script>" not in page and "<i>" not in page
        assert "<polyline" in page and "http:" not in page and "src=" not in page


def test_select_rank(command, stores, tmp_path):
    out = command("select-rank", stores[0], "--ranks", "1:5", "--plot", tmp_path / "a.png")[1]
    assert "favours rank 3" in out and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_flags_override_variables_override_the_file(command, stores, tmp_path, monkeypatch):
    (tmp_path / "job.toml").write_text(
        f'input = "{stores[0]}"\nrank = 1\nseed = 1\nmax_iter = 1\nlog_format = "json"\n'
        "[penalty]\nl1_w = 0.1\nl1_h = 0.1\n"
    )
    variables = {"CONFIG": tmp_path / "job.toml", "RANK": 2, "SEED": 2, "OUTPUT": tmp_path / "out"}
    for name, value in {**variables, "SCHEDULER_PORT": "tcp://a-service-link"}.items():
        monkeypatch.setenv(f"DNMF_{name}", str(value))
    code, out, errors = command("fit", "--rank", 3, "--summary", tmp_path / "summary.json")
    settings = dnmf.load(tmp_path / "out").settings
    assert (code, settings["r"], settings["seed"], settings["max_iter"]) == (0, 3, 2, 1)
    assert any(json.loads(line).get("iteration") == 1 for line in errors.splitlines())
    assert json.loads(out) == json.loads((tmp_path / "summary.json").read_text())
    assert json.loads(out)["status"] == "finished"


def test_an_unknown_setting_is_an_error(command, tmp_path, monkeypatch):
    (tmp_path / "job.toml").write_text("max_itr = 3")
    code, out, _ = command("fit", "--config", tmp_path / "job.toml", "--log-format", "json")
    assert code == 2 and "Did you mean max_iter" in json.loads(out)["error"]
    monkeypatch.setenv("DNMF_RNAK", "3")
    assert "Unknown setting DNMF_RNAK" in command("fit")[2]


def test_a_series_follows_a_growing_corpus_and_is_pruned(command, tmp_path):
    whole = pd.DataFrame(planted(600, 80, 5, noise=1)).add_prefix("t")
    series, components = tmp_path / "series", []
    for night, (n, m) in enumerate([(400, 60), (500, 70), (600, 80)]):
        path = dnmf.convert(whole.iloc[:n, :m].iloc[:, ::-1], tmp_path / f"V{night}")
        flags = ["-r", 5, "-o", series, "--init", "latest", "--keep", 2]
        assert command("fit", tmp_path / "absent", *flags, "--run", f"failed{night}")[0] == 2
        assert command("fit", path, *flags, "--run", f"night{night}")[0] == 0
        components.append(dnmf.load(series).to_pandas()[1][whole.columns[:60]])
        assert dnmf.load(series).W.shape == (n, 5)
    assert (np.corrcoef(components[0], components[2])[:5, 5:].diagonal() > 0.99).all()
    assert sorted(os.listdir(series)) == ["night1", "night2", "zarr.json"]
    assert "night1, night2" in command("info", series)[1]


def test_a_finished_run_answers_only_its_own_call(command, tmp_path):
    V, other = (dnmf.convert(planted(seed=seed), tmp_path / f"V{seed}") for seed in (0, 1))
    series = "-o", tmp_path / "series", "--init", "latest", "--keep", 1
    assert command("fit", V, "-r", 3, *series, "--run", "first")[0] == 0
    named = *series, "--run", "2026-01-02T03:00:00+01:00"
    assert command("fit", V, "-r", 3, *named)[0] == 0
    code, _, log = command("fit", V, "-r", 3, *named)  # the run that it began from has been pruned
    assert code == 0 and "finished already" in log
    for call in [(V, "-r", 4), (V, "-r", 3, "--loss", "kl"), (other, "-r", 3)]:
        code, _, log = command("fit", *call, *named)
        assert code == 2 and "a different" in log
    assert command("fit", V, "-r", 4, *named, "--overwrite")[0] == 0
    assert len(dnmf.load(tmp_path / "series").H) == 4


def test_output_that_is_not_utf8(tmp_path):
    dnmf.fit(pd.DataFrame(planted()).add_prefix("日本"), 2, output=tmp_path / "out")
    for words in (["topics", tmp_path / "out"], ["fit", "--help"]):
        done = run(*DNMF, *words, PYTHONIOENCODING="ascii")
        assert done.returncode == 0 and "\\u" in done.stdout
