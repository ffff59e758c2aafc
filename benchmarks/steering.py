"""Trees, seed terms, and edits that last. NMI and precision are medians of three seeds.

`peers` runs `topic_peers.py` with the Python in $PEERS_PYTHON, with tomotopy, corextopic and six.
"""

import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sklearn.metrics import average_precision_score

import dnmf
from benchmarks import datasets
from benchmarks.discovery import SEEDS, agreement, figures_of_peer, median
from benchmarks.harness import begin, table, watched
from benchmarks.quality.cases import SEEDED, cleaned_store, labelled
from benchmarks.quality.measures import precision_of_seeded, shares
from benchmarks.topic_peers import SEEDED_PEERS

TREES = {"arxiv": (12, 200), "newsgroups": (20, 100)}
FEW_TOPICS = 10
NIGHTS = 30
LIMIT = "4GB"


def store_of(arguments, name):
    texts, labels = labelled(arguments.data, name, "sublabel")
    return cleaned_store(texts, arguments.work), texts, np.array(labels)


def trees(arguments):
    def rows():
        for name, ranks in TREES.items():
            V, _, labels = store_of(arguments, name)
            _, areas = labelled(arguments.data, name, "label")
            for way, r in ((dnmf.hierarchy, ranks), (dnmf.fit, ranks[-1])):
                began = time.process_time()
                results = [way(V, r, seed=seed, progress=False) for seed in SEEDS]
                seconds = (time.process_time() - began) / len(results)
                top = median(agreement(x.level(0), areas) for x in results) if r is ranks else ""
                yield name, r, top, median(agreement(x, labels) for x in results), seconds

    header = (
        "corpus",
        "ranks",
        "NMI of the top with the coarse labels",
        "of the leaves",
        "CPU seconds",
    )
    table("Trees against flat fits", header, rows())


def kernel(arguments):
    V = datasets.kernel(arguments.work)
    out = arguments.work / "steering.zarr"

    def row(rank, *flags):
        shutil.rmtree(out, ignore_errors=True)
        command = "fit", V, "--rank", rank, "--output", out, "--memory-limit", LIMIT, *flags
        seconds, peak, _ = watched("-m", "dnmf", *command, "--no-progress")
        result = dnmf.load(out, memory_limit="100MB")
        called = f"{rank}{', seeded' * bool(flags)}"
        return called, seconds, peak / 1e9, result.passes, 1 - result.relative_error**2

    seeds = {
        "USB": ["usb", "urb", "endpoint"],
        "sound": ["codec", "pcm", "audio"],
        "crypto": ["cipher", "aes", "hash"],
        "files": ["inode", "dentry", "superblock"],
        "clocks": ["clk", "pll", "divider"],
    }
    jobs = ["40,2000"], ["1000"], ["50"], ["50", "--seed-terms", json.dumps(seeds)]
    header = "r", "seconds", "peak GB", "passes over V", "explained"
    table(f"KERNEL under a limit of {LIMIT}; single runs", header, (row(*job) for job in jobs))


def seeds(arguments):
    """The best free topic is picked with the labels in hand, which no user could do."""

    def rows():
        for name, seed_terms in SEEDED.items():
            V, _, labels = store_of(arguments, name)
            X, terms = datasets.read_sparse(V), dnmf.prepare(V).column_names
            free, seeded = (
                [dnmf.fit(V, FEW_TOPICS, seed=seed, progress=False, **options) for seed in SEEDS]
                for options in ({}, {"seed_terms": seed_terms})
            )
            for place, (label, words) in enumerate(seed_terms.items()):
                has_seed = [
                    bool(set(term.split()) & {*words, *(f"{x}s" for x in words)}) for term in terms
                ]
                is_its = labels == label
                yield (
                    label,
                    median(
                        max(average_precision_score(is_its, x) for x in shares(y).T) for y in free
                    ),
                    average_precision_score(is_its, X @ np.array(has_seed, float)),
                    median(precision_of_seeded(x, labels)[place] for x in seeded),
                )
            passes[name] = [median(x.passes for x in own) for own in (free, seeded)]

    passes = {}
    found = list(rows())
    means = "mean", *map(float, np.mean([row[1:] for row in found], axis=0))
    header = "label", "the best free topic", "the keywords alone", "seeded"
    table(f"Average precision at r = {FEW_TOPICS}", header, [*found, means])
    table("Passes", ["corpus", "free", "seeded"], [(name, *own) for name, own in passes.items()])


def peers(arguments):
    """One seed each. Both corpora have five seeded topics, so their means weigh alike."""
    folder = arguments.work / "seeded peers"
    folder.mkdir(exist_ok=True)
    for name, seed_terms in SEEDED.items():
        texts, labels = labelled(arguments.data, name, "sublabel")
        corpus = {"texts": texts, "labels": labels, "r": FEW_TOPICS, "seed_terms": seed_terms}
        (folder / f"{name}.json").write_text(json.dumps(corpus))

    def row(peer):
        figures = [figures_of_peer(folder, name, peer, seed=0) for name in SEEDED]
        return peer, *map(float, np.mean(figures, axis=0))

    with ThreadPoolExecutor() as pool:
        header = "", "mean average precision", "CPU seconds for a corpus"
        table("Seeded peers", header, pool.map(row, SEEDED_PEERS))


def nights(arguments):
    """The corpus begins with a quarter of arXiv, and has all of it on the last night."""
    texts, labels = map(np.array, labelled(arguments.data, "arxiv", "sublabel"))
    order = np.random.default_rng(0).permutation(len(texts))
    texts, labels = texts[order].tolist(), labels[order]
    ends = np.linspace(len(texts) / 4, len(texts), NIGHTS + 1).astype(int)
    out = arguments.work / "steered nights"

    def row(r):
        def night(end, **edits):
            options = {"output": out, "keep": 2, "seed_terms": SEEDED["arxiv"], "progress": False}
            return dnmf.discover(texts[:end], r, **options, **edits)

        shutil.rmtree(out, ignore_errors=True)
        first = night(ends[0])
        ranked = first.ids[np.argsort(-shares(first).mean(axis=0))].tolist()
        split, named, kept, merged, hidden = [x for x in ranked if x >= len(SEEDED["arxiv"])][:5]
        edits = {"names": {named: "Named"}, "merge": [[kept, merged]], "hide": [hidden]}
        first = result = night(ends[0], edits=edits | {"split": {split: 2}})
        parts = set(first.ids) - set(ranked)
        held = []
        for end in ends[1:]:
            result = night(end)
            ids = set(result.ids)
            shown = set(result.prevalence(np.zeros(end)).columns)
            top = result.level(0)
            assert named not in ids or result.names[result.ids.tolist().index(named)] == "Named"
            assert hidden not in shown and split not in ids and not {kept, merged} <= shown
            assert top.ids[:5].tolist() == list(range(5)) and top.names[:5] == list(SEEDED["arxiv"])
            held.append([named in ids, {kept, merged} <= ids, hidden in ids, parts <= ids])
        precisions = (
            np.mean(precision_of_seeded(x.level(0), labels[: len(x.W)])) for x in (first, result)
        )
        return (
            r,
            *np.sum(held, axis=0),
            *map(float, precisions),
            f"{np.isin(first.ids, result.ids).mean():.0%}",
        )

    header = "r", "named", "merged", "hidden", "parts", "precision at first", "at last", "ids left"
    title = (
        f"On how many of {NIGHTS} nights the edited topics lived; their edits held on all of those"
    )
    table(title, header, map(row, (30, (12, 60))))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (trees, kernel, seeds, peers, nights)}
    given = begin(__doc__, list(PARTS))
    for part in given.only:
        PARTS[part](given)
