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
