"""Nights on a corpus that grows, with KERNEL's text in files. Needs Linux."""

import json
import logging
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice

import numpy as np
import s3fs
import scipy.sparse as sp

import dnmf
from benchmarks import datasets
from benchmarks.consensus import matched
from benchmarks.harness import begin, table, timed

RANK = 50
FILES = 1000
NIGHTS = 30
FILES_A_NIGHT = 10
KILLS = 50


def files(work):
    """KERNEL in equal files, shuffled. Each is a run of the archive, and so of few subjects."""
    folder = work / "kernel-files"
    if not (folder / "done").exists():
        folder.mkdir(exist_ok=True)
        texts = datasets.kernel_documents()
        for number in range(FILES):
            lines = (json.dumps({"text": text}) + "\n" for text in islice(texts, 935))
            (folder / f"{number}.jsonl").write_text("".join(lines))
        (folder / "done").touch()
    found = [path for path in sorted(folder.glob("*.jsonl")) if path.stat().st_size]
    return [found[k] for k in np.random.default_rng(0).permutation(len(found))]


class Corpus:
    """A folder of text that is filled with links, and the corpus that grows from it."""

    def __init__(self, work, name):
        self.folder, self.path = work / f"{name}-text", work / f"{name}.zarr"
        for each in (self.folder, self.path):
            shutil.rmtree(each, ignore_errors=True)
        self.folder.mkdir()

    def add(self, paths):
        """Gives the seconds."""
        for path in paths:
            os.link(path, self.folder / path.name)
        options = {"append": True, "progress": False, **datasets.KERNEL_TERMS}
        return timed(lambda: dnmf.vectorize(self.folder, self.path, **options))[0]

    def afresh(self):
        """The seconds of one `vectorize` of all the text, and its store."""
        target = self.path.with_suffix(".plain.zarr")
        options = {"overwrite": True, "progress": False, **datasets.KERNEL_TERMS}
        return timed(lambda: dnmf.vectorize(self.folder, target, **options))


def quality(result):
    return 1 - result.relative_error**2


@contextmanager
def opened_text():
    """Gives the set of files of text that are opened meanwhile."""
    opened, is_on = set(), [True]

    def note(event, arguments):
        if is_on[0] and event == "open" and str(arguments[0]).endswith(".jsonl"):
            opened.add(arguments[0])

    sys.addaudithook(note)
    yield opened
    is_on[0] = False


def nights(arguments):
    """Each night brings files at random, and so some subjects that were rare or absent."""
    paths = files(arguments.work)
    corpus = Corpus(arguments.work, "nights")
    first = len(paths) - NIGHTS * FILES_A_NIGHT
    corpus.add(paths[:first])
    result = dnmf.fit(corpus.path, RANK)
    dnmf.fit(corpus.path, RANK, init=result)  # loads the kernels
    figures = []

    def rows():
        nonlocal result
        for night, start in enumerate(range(first, len(paths), FILES_A_NIGHT), 1):
            with opened_text() as opened:
                adding = corpus.add(paths[start : start + FILES_A_NIGHT])
            fitting, result = timed(partial(dnmf.fit, corpus.path, RANK, init=result))
            figures.append((adding, fitting, result.passes, len(result.changes["new"])))
            if night in (1, 10, NIGHTS):
                vectorizing, plain = corpus.afresh()
                refitting, fresh = timed(partial(dnmf.fit, plain, RANK))
                yield (
                    night,
                    len(opened),
                    f"{adding:.2f} + {fitting:.2f}",
                    f"{vectorizing:.2f} + {refitting:.2f}",
                    vectorizing / adding,
                    (vectorizing + refitting) / (adding + fitting),
                    result.passes,
                    f"{quality(result) / quality(fresh):.2%}",
                )

    header = "night", "files opened", "s", "afresh", "adding", "whole", "passes", "quality"
    table(f"{FILES_A_NIGHT} of {len(paths)} files a night", header, rows())
    adding, fitting, passes, new = np.transpose(figures)
    print(f"\nMedians: {np.median(adding):.2f} + {np.median(fitting):.2f} s.")
    print(f"Mean passes: {passes.mean():.2f}. New ids by night: {new.astype(int).tolist()}")


def more_of_the_same(arguments):
    """Each night brings a hundredth of the documents, drawn from all files."""
    V = datasets.read_sparse(datasets.kernel(arguments.work, "counts"))
    night_of = np.random.default_rng(0).integers(-89, 11, V.shape[0])
    V = V[np.argsort(night_of, kind="stable")]
    result, kept = None, []
    for night in range(11):
        rows = np.count_nonzero(night_of <= night)
        result = dnmf.fit(dnmf.prepare(V[:rows], weighting="tfidf"), RANK, init=result)
        kept += [len(result.changes["kept"])] if night else []
    table("More of the same", [f"ids kept of {RANK}, night by night"], [[kept]])


def subjects(arguments):
    """A subject is the documents that a topic of a fresh fit leads. It comes last."""
    counts = datasets.read_sparse(datasets.kernel(arguments.work, "counts"))
    whole = dnmf.fit(dnmf.prepare(counts, weighting="tfidf"), RANK)
    parts = whole.W * np.linalg.norm(whole.H, axis=1)
    leader = np.where(parts.max(axis=1) > 0, parts.argmax(axis=1), -1)
    rng = np.random.default_rng(0)

    def trial(topic):
        own, others = np.flatnonzero(leader == topic), np.flatnonzero(leader != topic)
        share = rng.uniform(0.02, 0.05)
        old = np.sort(rng.permutation(others)[: min(int(len(own) / share), 400_000)])
        own = rng.permutation(own)[: int(share * len(old) / (1 - share))]
        before = dnmf.fit(dnmf.prepare(counts[old], weighting="tfidf"), RANK)
        V = dnmf.prepare(sp.vstack([counts[old], counts[own]]), weighting="tfidf")
        after, fresh = dnmf.fit(V, RANK, init=before), dnmf.fit(V, RANK)
        wanted = whole.H[[topic]]
        is_new = np.isin(after.ids, after.changes["new"])
        among = (before.H, fresh.H, after.H[is_new] if is_new.any() else np.ones_like(wanted))
        cosines = (f"{matched(wanted, H)[0]:.2f}" for H in among)
        return (topic, f"{share:.1%}", *cosines, is_new.sum())

    header = "topic", "share", "cosine: before", "afresh", "with a new id", "new ids"
    table("A subject arrives", header, map(trial, range(2, RANK, 5)))


def many_segments(arguments):
    corpus = Corpus(arguments.work, "segments")
    seconds = [corpus.add([path]) for path in files(arguments.work)]
    _, plain = corpus.afresh()
    runs = [[timed(partial(dnmf.fit, V, RANK))[0] for V in (corpus.path, plain)] for _ in range(4)]
    ours, theirs = np.median(runs[1:], axis=0)
    row = len(seconds), float(np.median(seconds)), float(ours), float(theirs), float(ours / theirs)
    table("A file each night", ["nights", "s a night", "fit, s", "plain store", "ratio"], [row])


def kills(arguments):
    """The whole job is killed at a random moment, and tried again. A calm one is the oracle."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": endpoint, "key": "testing", "secret": "testing"}
    s3fs.S3FileSystem(**options).mkdir("nights")
    shutil.rmtree(arguments.work / "killed", ignore_errors=True)
    places = {"disk": arguments.work / "killed", "S3": "s3://nights"}
    with ThreadPoolExecutor() as pool:
        found = pool.map(
            partial(killed_nights, options=options, work=arguments.work), places.items()
        )
        table("Kills", ["", "nights", "kills", "nights that ended as calm ones"], found)
    server.stop()


def killed_nights(named_place, options, work):
    name, place = named_place
    text, calm = Corpus(work, f"killed-{name}").folder, work / f"calm-{name}"
    shutil.rmtree(calm, ignore_errors=True)
    rng = np.random.default_rng(0)

    def started(root, night):
        """The job's process, once it has imported its libraries and begun."""
        flags = {"text": text, "output": f"{root}/topics", "rank": 10, "run": night, "keep": 2}
        flags |= {"init": "latest", "checkpoint-every": 0, "report": f"{root}/topics.html"}
        flags |= {"storage-options": json.dumps(options)} if "://" in str(root) else {}
        words = [f"--{name}={value}" for name, value in flags.items()]
        command = [sys.executable, "-m", "dnmf", "fit", f"{root}/corpus.zarr", *words]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        process.stderr.readline()
        return process

    night = kills = equal = 0
    paths = iter(files(work))
    while kills < KILLS:
        os.link(path := next(paths), text / path.name)
        started(calm, night).communicate()
        process = started(place, night)
        if not night:  # which is left to end, and tells how long one takes
            seconds, _ = timed(process.communicate)
        while process.returncode is None:
            try:
                process.communicate(timeout=rng.uniform(0, seconds))
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
                kills += 1
                process = started(place, night)
        wanted = dnmf.load(calm / "topics")
        found = dnmf.load(f"{place}/topics", storage_options=options)
        is_same = np.array_equal(found.W, wanted.W) and np.array_equal(found.H, wanted.H)
        equal += is_same and found.changes == wanted.changes and process.returncode == 0
        night += 1
    return name, night, kills, equal


if __name__ == "__main__":
    PARTS = {
        part.__name__: part for part in (nights, more_of_the_same, subjects, many_segments, kills)
    }
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
