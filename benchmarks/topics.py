"""What reading the topics costs. Needs Linux and Chromium."""

import shutil
import sys
from collections import Counter
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table, timed, watched
from tests.support.browser import chromium, opened

REPEATS = 3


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
    """Seconds until the overview is drawn, for a search, and for opening a topic."""
    painted = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
    with opened(browser, path) as page:

        def until(selector, action=lambda: None):
            action()
            page.wait_for_selector(selector)
            page.evaluate(painted)

        until("#topics .sketch svg")
        loading = page.evaluate("performance.now()") / 1000  # since the page was asked for
        search = partial(page.fill, "#search", "interrupt")
        searching = timed(partial(until, "#topics.searched", search))[0]
        opening = timed(partial(until, "#terms a", partial(page.keyboard.press, "Enter")))[0]
    return loading, searching, opening


def page(arguments):
    V = dated_kernel(arguments.work)

    def rows():
        for r in (50, 1000, "40,2000"):
            result = arguments.work / f"topics-{str(r).rpartition(',')[2]}.zarr"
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


def pictures(arguments):
    """The demo's page, as the manual shows it."""
    folder = (arguments.work / "State of the Union").resolve()
    watched(Path(__file__).parents[1] / "examples/demo.py", folder)
    result = dnmf.load(folder / "runs")
    money = next(k for k, terms in enumerate(result.top_terms(8)) if "gold" in terms)
    with chromium() as browser:
        for name, fragment, height in (("report", "", 760), ("topic", f"#topic={money}", 960)):
            size = {"width": 1360, "height": height}
            with opened(browser, folder / "report.html", fragment, viewport=size) as shown:
                shown.locator("svg .line:visible").first.wait_for()
                shown.screenshot(path=arguments.plots / f"{name}.png")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (report, page, pictures)}
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
