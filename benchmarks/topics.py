"""What reading the topics costs, and how good they are beside LDA's. Needs Linux and Chromium."""

import shutil
import sys
import time
from collections import Counter
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table, timed, watched
from benchmarks.quality.measures import npmi
from tests.support.browser import chromium, opened

REPEATS = 3
SEEDS = 3
NEWSGROUPS_RANK = 20
LDA_SWEEPS = 500


def dated_kernel(work):
    """KERNEL with excerpts, and a date that runs through ten years."""
    path = work / "kernel-dated.zarr"
    if not path.exists():
        records = (
            {"text": text, "date": (date(2010, 1, 1) + timedelta(number // 256)).isoformat()}
            for number, text in enumerate(datasets.kernel_documents())
        )
        options = {"metadata": ["date"], "excerpts": 200, **datasets.KERNEL_TERMS}
        dnmf.vectorize(records, path, progress=False, **options)
    return path


def repeated(path, times):
    target = path.with_name(f"{path.stem}-{times}.zarr")
    if not target.exists():
        dnmf.convert(dnmf.prepare([path] * times), target, progress=False)
    return target


def fit_command(V, r, output):
    shutil.rmtree(output, ignore_errors=True)
    return watched("-m", "dnmf", "fit", V, "--rank", r, "--output", output, "--no-progress")[:2]


def report_command(result, page):
    return watched("-m", "dnmf", "report", result, "--output", page)[:2]


def medians(command, repeats=REPEATS):
    """Seconds, and peak MB."""
    seconds, peak = np.median([command() for _ in range(repeats)], axis=0)
    return float(seconds), round(peak / 1e6)


def reads_of(V, result, page):
    """How many times over a report reads the bytes of V's entries."""
    files = {str(path): path.stat().st_size for path in (V / "X/data/c").iterdir()}
    times = Counter()
    sys.addaudithook(lambda event, about: event == "open" and times.update([str(about[0])]))
    dnmf.load(result, memory_limit="1GB").report(page)
    return sum(times[name] * size for name, size in files.items()) / sum(files.values())


def report(arguments):
    V = dated_kernel(arguments.work)
    result, page = arguments.work / "topics-50.zarr", arguments.work / "topics-50.html"
    fit_command(V, 50, result)  # compiles the kernels
    fitting = medians(partial(fit_command, V, 50, result))
    reporting = medians(partial(report_command, result, page))
    reads = reads_of(V, result, page)
    tenfold = arguments.work / "topics-tenfold.zarr"
    fitting_more = medians(partial(fit_command, repeated(V, 10), 50, tenfold), 1)
    reporting_more = medians(partial(report_command, tenfold, tenfold.with_suffix(".html")))
    table(
        f"KERNEL with a date and excerpts, r = 50. The report reads V {reads:.2f} times.",
        ["V", "fit: seconds", "peak MB", "report: seconds", "peak MB", "report / fit"],
        [
            ("KERNEL", *fitting, *reporting, reporting[0] / fitting[0]),
            ("ten times", *fitting_more, *reporting_more, reporting_more[0] / fitting_more[0]),
        ],
    )
    print(f"Ten times the rows take {reporting_more[0] / reporting[0]:.1f}× the time.")


def browsing(browser, path):
    """Seconds until the table and the map are drawn, for a search, and for opening a topic."""
    painted = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
    with opened(browser, path) as page:

        def until(selector, action=lambda: None):
            action()
            page.wait_for_selector(selector)
            page.evaluate(painted)

        until("#map-window circle")
        loading = page.evaluate("performance.now()") / 1000  # since the page was asked for
        search = partial(page.fill, "#search", "interrupt")
        searching = timed(partial(until, "#map-window .passed-over circle", search))[0]
        opening = timed(partial(until, "#terms a", partial(page.keyboard.press, "Enter")))[0]
    return loading, searching, opening


def page(arguments):
    V = dated_kernel(arguments.work)

    def rows():
        for r in (50, 1000):
            result = arguments.work / f"topics-{r}.zarr"
            path = result.with_suffix(".html").resolve()
            fitting, _ = fit_command(V, r, result)
            writing, peak = medians(partial(report_command, result, path), 1)
            with chromium() as browser:
                times = np.median([browsing(browser, path) for _ in range(REPEATS)], axis=0)
            yield r, fitting, writing, peak, path.stat().st_size / 1e6, *map(float, times)

    header = [
        "r",
        "fit, s",
        "report, s",
        "peak MB",
        "page, MB",
        "usable, s",
        "search, s",
        "open, s",
    ]
    table("KERNEL's page in Chromium", header, rows())


def newsgroups(data):
    """The terms in 10 documents or more and under 30%, less stop words; and the groups."""
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    counts = sp.load_npz(data / "counts/newsgroups.npz").tocsr().astype(np.float32)
    about = np.load(data / "counts/newsgroups_meta.npz", allow_pickle=True)
    documents = np.bincount(counts.indices, minlength=counts.shape[1])
    is_kept = (documents >= 10) & (documents < 0.3 * counts.shape[0])
    is_kept &= ~np.isin(about["words"], list(ENGLISH_STOP_WORDS))
    counts = sp.csr_matrix(counts[:, is_kept])
    has_terms = np.diff(counts.indptr) > 0
    terms = pd.DataFrame(index=about["words"][is_kept])
    return anndata.AnnData(counts[has_terms], var=terms), about["labels"][has_terms]


def by_dnmf(V, seed, weighting, loss):
    began = time.perf_counter()
    result = dnmf.fit(dnmf.prepare(V, weighting=weighting), NEWSGROUPS_RANK, loss=loss, seed=seed)
    seconds = time.perf_counter() - began
    sizes = np.linalg.norm(result.H, 1 if loss == "kl" else 2, axis=1)
    return seconds, result.W * sizes, result.H


def by_tomotopy(V, seed):
    import tomotopy

    model = tomotopy.LDAModel(k=NEWSGROUPS_RANK, seed=seed)
    for row in V.X:
        model.add_doc(list(map(str, np.repeat(row.indices, row.data.astype(int)))))
    seconds, _ = timed(partial(model.train, LDA_SWEEPS, workers=0))  # on all cores
    H = np.zeros((NEWSGROUPS_RANK, V.shape[1]))
    H[:, list(map(int, model.used_vocabs))] = list(map(model.get_topic_word_dist, range(model.k)))
    return seconds, np.array([document.get_topic_dist() for document in model.docs]), H


def by_gensim(V, seed, passes):
    from gensim import matutils, models
    from sklearn.feature_extraction.text import TfidfTransformer

    corpus = sp.csc_matrix(TfidfTransformer().fit_transform(V.X).T, dtype=float)
    options = {"id2word": dict(enumerate(V.var_names)), "random_state": seed, "passes": passes}
    seconds, model = timed(partial(models.Nmf, corpus, NEWSGROUPS_RANK, **options))
    shares = model[matutils.Sparse2Corpus(corpus)]
    return seconds, matutils.corpus2dense(shares, NEWSGROUPS_RANK).T, model.get_topics()


def quality(arguments):
    from sklearn.metrics import normalized_mutual_info_score

    V, groups = newsgroups(arguments.data)
    holds = sp.csc_matrix(V.X > 0, dtype=float)
    methods = {
        "dnmf on TF-IDF": partial(by_dnmf, weighting="tfidf", loss="frobenius"),
        "dnmf on TF-IDF, KL": partial(by_dnmf, weighting="tfidf", loss="kl"),
        "dnmf on counts, KL": partial(by_dnmf, weighting="counts", loss="kl"),
        f"tomotopy's LDA, {LDA_SWEEPS} sweeps": by_tomotopy,
        "gensim's Nmf on TF-IDF, 1 pass": partial(by_gensim, passes=1),
        "gensim's Nmf on TF-IDF, 10 passes": partial(by_gensim, passes=10),
    }

    def figures(method, seed):
        seconds, shares, H = method(V, seed)
        top = np.argsort(-H, axis=1)[:, :10]
        coherence = np.mean([npmi(holds, terms) for terms in top])
        agreement = normalized_mutual_info_score(groups, shares.argmax(axis=1))
        return seconds, coherence, len(np.unique(top)) / top.size, agreement

    def rows():
        for name, method in methods.items():
            if name.startswith("dnmf"):
                method(V, 0)  # loads the kernels
            found = np.median([figures(method, seed) for seed in range(SEEDS)], axis=0)
            yield name, *map(float, found)

    title = f"Newsgroups, {V.shape[0]:,} × {V.shape[1]:,}, r = {NEWSGROUPS_RANK}"
    table(title, ["", "seconds", "NPMI", "distinct terms", "NMI with the groups"], rows())


def pictures(arguments):
    """The demo's page, as the manual shows it."""
    folder = (arguments.work / "demo").resolve()
    watched(Path(__file__).parents[1] / "examples/demo.py", folder)
    result = dnmf.load(folder / "topics.zarr")
    money = next(k for k, terms in enumerate(result.top_terms(3)) if "gold" in terms)
    with chromium() as browser:
        for name, fragment, height in (("report", "", 760), ("topic", f"#topic={money}", 960)):
            size = {"width": 1360, "height": height}
            with opened(browser, folder / "report.html", fragment, viewport=size) as shown:
                shown.locator("svg .line:visible").first.wait_for()
                shown.screenshot(path=arguments.plots / f"{name}.png")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (report, page, quality, pictures)}
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
