import re
import sys

import anndata
import nbformat
import pytest
from nbclient import NotebookClient

import dnmf
from tests.support.processes import ROOT, run


def example(name, *arguments):
    done = run(sys.executable, ROOT / "examples" / name, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_prints_recognisable_topics_and_writes_their_page(tmp_path):
    topics = [set(re.findall(r"\w+", line)) for line in example("demo.py", tmp_path).splitlines()]
    for words in ({"health", "insurance"}, {"gold", "currency"}, {"navy", "naval"}):
        assert any(words <= topic for topic in topics)
    assert not {"ve", "ll", "don", "didn"} & set(dnmf.load(tmp_path / "runs").column_names)
    page = (tmp_path / "report.html").read_text()
    assert "Peak by year" in page and "Republican" in page


@pytest.mark.slow
def test_the_tutorial_runs_as_it_is_written(tmp_path):
    code = "".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    )
    done = run(sys.executable, "-c", code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (tags,) = [line for line in done.stdout.splitlines() if line.startswith("[{'id'")]
    assert "currency" in done.stdout and "navy" in tags.partition("}")[0]
    assert "Peak by year" in (tmp_path / "addresses/report.html").read_text()


@pytest.mark.slow
def test_the_cluster_script(cluster, tmp_path):
    assert "40000 × 200, r=8" in example("cluster.py", tmp_path, cluster.address)


@pytest.mark.slow
def test_the_parts_of_images(tmp_path):
    assert "converged" in example("parts.py", tmp_path / "parts.png")
    assert (tmp_path / "parts.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_notebook_shows_progress_cards_and_plots(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(ROOT / "examples/topics.ipynb", 4)).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    pages = " ".join(each.get("text/html", "") for each in shown)
    assert "<progress" in pages and "dnmf card" in pages and "held-out error" in pages
    assert sum("image/png" in each for each in shown) == 2
    assert "school" in shown[-1]["text/plain"]


def test_ratings_are_filled_in_far_better_than_by_the_mean():
    mean, ours = map(float, re.findall(r"RMSE of .*: (.*)", example("ratings.py")))
    assert ours < 0.85 * mean


@pytest.mark.slow
def test_spectra_are_unmixed_better_as_measured(tmp_path):
    said = example("spectra.py", tmp_path / "spectra.png")
    clipped, measured = map(float, re.findall(r"truth, .*: (.*)", said))
    assert measured < 0.6 * clipped


@pytest.mark.slow
def test_the_planted_programs_are_stable_and_go_back_into_the_cells(tmp_path):
    found = re.findall(r"stability (\S+):", example("programs.py", "--output", tmp_path / "p.h5ad"))
    assert len(found) == 6 and min(map(float, found)) > 0.9
    cells = anndata.read_h5ad(tmp_path / "p.h5ad")
    assert cells.obsm["usages"].shape == (2000, 6) and cells.varm["scores"].shape == (3000, 6)
