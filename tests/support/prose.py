"""Generated prose on a few subjects, with the things that spoil topics."""

import itertools
import textwrap

import numpy as np
import pandas as pd

import dnmf

FOOTER = (
    "This message is confidential and intended solely for its addressee. Unauthorised disclosure, "
    "copying or distribution is strictly prohibited. Kindly notify the sender and erase it."
)
FOOTER_WORDS = {"confidential", "addressee", "unauthorised", "prohibited", "kindly", "erase"}
SYLLABLES = ["".join(pair) for pair in itertools.product("bdfgklmnprtvz", "aeiou")]
WORDS = ["".join(three) for three in itertools.product(SYLLABLES[::3], SYLLABLES[1::4], "kmz")]


def prose(n=900, subjects=6, length=50, seed=0):
    """Texts, and the subject of each. A text has words of its subject, and common ones."""
    rng = np.random.default_rng(seed)
    words = np.random.default_rng(0).permutation(WORDS)
    own, common = words[: 80 * subjects].reshape(subjects, 80), words[-300:]
    labels = rng.integers(subjects, size=n)
    texts = [
        " ".join(
            np.where(
                rng.random(length) < 0.5, rng.choice(own[k], length), rng.choice(common, length)
            )
        )
        for k in labels
    ]
    return texts, labels


def with_footers(texts, footer=FOOTER, every=3, seed=0):
    """The footer is wrapped and quoted at random."""
    rng = np.random.default_rng(seed)

    def wrapped():
        mark = str(rng.choice(["", "> ", " * "]))
        width = int(rng.integers(25, 90))
        return textwrap.fill(footer, width, initial_indent=mark, subsequent_indent=mark)

    return [text + f"\n\n{wrapped()}" * (k % every == 0) for k, text in enumerate(texts)]


def near_copies(text, count, seed=0):
    """Each copy has one word changed."""
    rng = np.random.default_rng(seed)
    words = text.split()
    places = rng.integers(len(words), size=count)
    return [" ".join([*words[:at], str(rng.choice(WORDS)), *words[at + 1 :]]) for at in places]


def read(path):
    """A store's values, as a frame with the terms as its columns."""
    values = dnmf.open_matrix(path).compute(scheduler="sync").todense()
    return pd.DataFrame(values, columns=dnmf.prepare(path).column_names)


def leading_topics(result):
    return (np.asarray(result.W) * np.linalg.norm(result.H, axis=1)).argmax(axis=1)


def nested_prose(n=900, areas=3, subjects=3, seed=0):
    """Texts, and the subject of each. A subject's number divided by `subjects` is its area."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(areas * subjects, size=n)

    def text(label):
        parts = area_words(label // subjects), subject_words(label), WORDS[-200:]
        return " ".join(
            np.concatenate([rng.choice(*x) for x in zip(parts, (20, 10, 10), strict=True)])
        )

    return list(map(text, labels)), labels


def area_words(area):
    return WORDS[40 * area :][:40]


def subject_words(subject):
    return WORDS[300 + 25 * subject :][:25]


def shares_of(result):
    """Each row's shares of the components, by their ids."""
    sizes = result.H.sum(axis=1) if "loss" in result.settings else np.linalg.norm(result.H, axis=1)
    W = pd.DataFrame(np.asarray(result.W) * sizes, columns=result.ids)
    return W.div(W.sum(axis=1), axis=0)
