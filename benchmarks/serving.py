"""What it costs to put the topics to work: the tagger, and the table of assignments."""

import json
import shutil
import subprocess
import sys
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, median_time, table, watched
from benchmarks.quality.cases import labelled
from benchmarks.topics import dated_kernel, medians, repeated

TEXTS, CHARACTERS = 10_000, 2000
IN_A_NEW_PROCESS = """
import sys, time
began = time.perf_counter()
import dnmf
tagger = dnmf.load_model(sys.argv[1])
loaded = time.perf_counter()
tagger.tag("The <b>driver</b> enables the clock of the galaxy's interrupt controller.")
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print([loaded - began, time.perf_counter() - began, int(peak) * 1024 / 1e6])
"""


def fitted(V, r, output):
    dnmf.fit(V, r, output=output, progress=False)  # which finds an earlier call's result
    return dnmf.load(output, memory_limit="4GB")


def of_equal_length(texts):
    """The same text, cut anew into pieces of 2 kB."""
    whole = "\n".join(texts)
    return [whole[at : at + CHARACTERS] for at in range(0, len(whole) - CHARACTERS, CHARACTERS)]


def figures_of(result, texts, path):
    result.save_model(path)
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, path]
    starts = [json.loads(subprocess.check_output(command)) for _ in range(6)][1:]
    tagger = dnmf.load_model(path)
    pieces = of_equal_length(texts)[:TEXTS]
    with threadpool_limits(1):
        one = median_time(lambda: list(map(tagger.tag, pieces[:: len(pieces) // 500][:500]))) / 500
        many = len(pieces) / median_time(lambda: tagger.tag_many(pieces))
    shares = np.asarray(result.transform(texts, as_text=True)) * np.linalg.norm(result.H, axis=1)
    wanted = np.where(shares.any(axis=1), result.ids[shares.argmax(axis=1)], -1)
    found = [tags[0].id if tags else -1 for tags in tagger.tag_many(texts, 1)]
    loading = map(float, np.median(starts, axis=0))
    return (
        path.stat().st_size / 1e6,
        *loading,
        1000 * one,
        f"{many:,.0f}",
        f"{np.mean(wanted == found):.1%}",
    )


def tagger(arguments):
    """The texts are spread evenly over the corpus."""
    work = arguments.work

    def rows():
        texts = list(islice(datasets.kernel_documents(), 0, None, 40))
        result = fitted(dated_kernel(work), 200, work / "topics-200.zarr")
        yield "KERNEL, by `fit`", *figures_of(result, texts, work / "model.dnmf")
        if arguments.data:
            texts, _ = labelled(arguments.data, "arxiv", "label")
            result = dnmf.discover(texts, 200, output=work / "serving", progress=False)
            yield "arXiv, by `discover`", *figures_of(result, texts, work / "model.dnmf")

    header = "r = 200", "MB", "loaded, s", "first tag, s", "peak MB", "one text, ms"
    table("The tagger", [*header, "texts a second", "leads as in transform"], rows())


def assignments(arguments):
    work = arguments.work

    def row(times, output):
        result = work / f"assigned-{times}.zarr"
        V = dated_kernel(work) if times == 1 else repeated(dated_kernel(work), times)
        rows = len(fitted(V, 50, result).W)
        flags = "--metadata", "date", "--output", f"{work}/{output}", "--overwrite", "--no-progress"
        command = "-m", "dnmf", "export", result, "--what", "assignments", *flags
        return f"{rows:,}", output, *medians(lambda: watched(*command)[:2])

    jobs = [(times, output) for output in ("topics.parquet", "parts/") for times in (1, 10)]
    title = "Three topics and the date of each of KERNEL's documents, at r = 50"
    table(title, ["documents", "to", "seconds", "peak MB"], (row(*job) for job in jobs))
    shutil.rmtree(work / "parts")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (tagger, assignments)}
    given = begin(__doc__, list(PARTS))
    for part in given.only:
        PARTS[part](given)
