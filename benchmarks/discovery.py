"""How good `discover`'s topics are, and what they cost. Figures are medians of three seeds.

`peers` runs `topic_peers.py` with the Python in $PEERS_PYTHON, or else with this one. It needs
tomotopy, pyrmallet and bertopic.
"""

import json
import os
import random
import re
import shutil
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import normalized_mutual_info_score

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table, watched
from benchmarks.quality.cases import labelled
from benchmarks.quality.measures import one_word_share
from benchmarks.topic_peers import PEERS

SEEDS = range(3)
CORPORA = {  # the file, its labels, and their number
    "newsgroups": ("newsgroups", "sublabel", 20),
    "arXiv": ("arxiv", "sublabel", 39),
    "arXiv's titles": ("arxiv", "sublabel", 39),
    "Reuters": ("reuters", "label", 20),
    "Bills": ("bills", "label", 21),
}
MOST_COPIES, CHANGED_WORDS = 200, 0.03
FOOTER = (
    "This communication is confidential and intended solely for its addressee. Unauthorised "
    "disclosure or forwarding is strictly prohibited. Kindly notify the sender, and erase it."
)
FOOTER_WORDS = {"confidential", "addressee", "unauthorised", "prohibited", "kindly", "erase"}
GIGABYTE = 10**9
LIMIT = "4GB"


def corpus(data, name):
    file, label, r = CORPORA[name]
    texts, labels = labelled(data, file, label)
    if name == "arXiv's titles":
        texts = [text.partition("\n")[0] for text in texts]
    return texts, labels, r


def by_defaults(texts, r, seed, folder):
    V = dnmf.vectorize(texts, folder / "V.zarr", progress=False)
    return dnmf.fit(V, r, seed=seed, progress=False)


def by_discover(texts, r, seed, folder):
    return dnmf.discover(texts, r, seed=seed, output=folder, progress=False)


WAYS = {"the defaults of vectorize and fit": by_defaults, "discover": by_discover}


def runs(way, texts, r, work, seeds=SEEDS):
    """Each seed's result, with the CPU seconds from the text on."""
    for seed in seeds:
        shutil.rmtree(work / "discovery", ignore_errors=True)
        began = time.process_time()
        result = way(texts, r, seed, work / "discovery")
        yield result, time.process_time() - began


def agreement(result, labels):
    """The NMI of the labels with the leading topics of as many first rows."""
    shares = np.asarray(result.W[: len(labels)]) * np.linalg.norm(result.H, axis=1)
    return normalized_mutual_info_score(labels, shares.argmax(axis=1))


def matched_cosine(one, other):
    X, Y = (H / np.linalg.norm(H, axis=1, keepdims=True) for H in (one.H, other.H))
    cosines = X @ Y.T
    return cosines[linear_sum_assignment(cosines, maximize=True)].mean()


def share_with_a_plural(result):
    def has_one(terms):
        plurals = {term + ending for term in terms for ending in ("s", "es")}
        return bool(
            set(terms) & (plurals | {re.sub("y$", "ies", x) for x in terms if x[-1] == "y"})
        )

    return np.mean(list(map(has_one, result.top_terms(10))))


def median(values):
    return float(np.median(list(values)))


def labels(arguments):
    def rows():
        for name in CORPORA:
            texts, truth, r = corpus(arguments.data, name)
            for called, way in WAYS.items():
                results, seconds = zip(*runs(way, texts, r, arguments.work), strict=True)
                nmi = median(agreement(result, truth) for result in results)
                alike = median(matched_cosine(*pair) for pair in combinations(results, 2))
                plurals = f"{median(map(share_with_a_plural, results)):.0%}"
                yield name, called, nmi, median(seconds), alike, plurals

    header = "corpus", "", "NMI", "CPU seconds", "cosine of two seeds", "with a plural"
    table("At as many topics as labels", header, rows())


def figures_of_peer(folder, name, peer, seed):
    """Its score and CPU seconds on one thread. They are kept, since all of them take hours."""
    kept = folder / f"{name}, {peer}, {seed}.json"
    if not kept.exists():
        script = Path(__file__).with_name("topic_peers.py")
        python = os.environ.get("PEERS_PYTHON", sys.executable)
        command = [python, "-P", script, peer, folder / f"{name}.json", str(seed)]
        one_thread = dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
        printed = subprocess.check_output(command, env=os.environ | one_thread)
        kept.write_bytes(printed.splitlines()[-1])
    return json.loads(kept.read_text())


def peers(arguments):
    """As many peers run at once as there are cores. The time is that of the first seed."""
    folder = arguments.work / "peers"
    folder.mkdir(exist_ok=True)
    for name in CORPORA:
        texts, truth, r = corpus(arguments.data, name)
        (folder / f"{name}.json").write_text(json.dumps({"texts": texts, "labels": truth, "r": r}))

    def row(name, peer):
        nmi, seconds = zip(*(figures_of_peer(folder, name, peer, x) for x in SEEDS), strict=True)
        return name, peer, median(nmi), seconds[0]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = pool.map(lambda pair: row(*pair), product(CORPORA, PEERS))
        table("The peers", ["corpus", "", "NMI", "CPU seconds"], rows)


def with_copies(texts, draws):
    """The texts, and then copies of a tenth of them, each with a few words changed."""
    vocabulary = " ".join(texts[:2000]).split()
    copies = []
    for text in draws.sample(texts, len(texts) // 10):
        for _ in range(draws.randint(1, MOST_COPIES)):
            words = text.split()
            for _ in range(max(int(CHANGED_WORDS * len(words)), 1)):
                words[draws.randrange(len(words))] = draws.choice(vocabulary)
            copies.append(" ".join(words))
    return texts + copies


def with_footers(texts, draws):
    return [
        f"{text}\n{textwrap.fill(FOOTER, draws.randint(30, 100))}" if k % 3 == 0 else text
        for k, text in enumerate(texts)
    ]


def spoilers(arguments):
    texts, truth, r = corpus(arguments.data, "arXiv")
    copied, signed = (change(texts, random.Random(0)) for change in (with_copies, with_footers))

    def topics_with_the_footer(result):
        return sum(bool(FOOTER_WORDS & set(" ".join(x).split())) for x in result.top_terms(10))

    def row(name, way):
        def figure(given, rank, measure):
            return median(measure(result) for result, _ in runs(way, given, rank, arguments.work))

        clean, of_copies = (figure(x, r, lambda y: agreement(y, truth)) for x in (texts, copied))
        single = figure(texts, 200, lambda result: one_word_share(result.H))
        footers = figure(signed, r, topics_with_the_footer)
        return name, clean, of_copies, f"{of_copies / clean:.1%}", footers, f"{single:.1%}"

    header = "", "NMI", "with copies", "of the first", "topics with a footer", "one word, r = 200"
    table("arXiv", header, (row(*each) for each in WAYS.items()))


def kernel_as_lines(work):
    """KERNEL's first gigabyte, as JSON Lines."""
    path = work / "kernel-gigabyte.jsonl"
    if not path.exists():
        with path.open("w") as file:
            for text in datasets.kernel_documents():
                if file.write(json.dumps({"text": text}) + "\n") and file.tell() > GIGABYTE:
                    break
    return path


def kernel(arguments):
    """Each step is a command of its own, as in a job."""
    text, out = kernel_as_lines(arguments.work), arguments.work / "discovery"

    def command(*words):
        return watched("-m", "dnmf", *words, "--memory-limit", LIMIT, "--no-progress")[:2]

    def in_steps(r):
        yield command("vectorize", text, out / "V", "--excerpts", 300)
        yield command("fit", out / "V", "--rank", r, "--output", out / "runs")
        yield command("report", out / "runs", "--output", out / "report.html")

    def at_once(r):
        yield command("discover", text, "--rank", r, "--output", out)

    def row(name, way, r):
        shutil.rmtree(out, ignore_errors=True)
        seconds, peaks = zip(*way(r), strict=True)
        result = dnmf.load(out / "runs", memory_limit="2GB")
        single = f"{one_word_share(np.asarray(result.H)):.1%}"
        return name, r, sum(seconds), max(peaks) / 1e9, f"{result.H.shape[1]:,}", single

    ways = ("vectorize, fit and report", in_steps, 50), ("discover", at_once, 50)
    header = "", "r", "seconds", "peak GB", "terms", "one word"
    rows = (row(*each) for each in (*ways, ("discover", at_once, 500)))
    table(f"A gigabyte of KERNEL under a limit of {LIMIT}; single runs", header, rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (labels, peers, spoilers, kernel)}
    given = begin(__doc__, list(PARTS))
    for part in given.only:
        PARTS[part](given)
