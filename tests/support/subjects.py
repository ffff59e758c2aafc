"""A small corpus with metadata, and the topics' shares computed the slow way."""

import anndata
import numpy as np
import pandas as pd

import dnmf
from tests.support.text import documents

SUBJECTS = ("fruit", "tree", "bird")


def articles(count=600, seed=0):
    """Birds come only in the second half of the time, and mostly from the north."""
    rng = np.random.default_rng(seed)
    texts = documents(count // 2, seed, SUBJECTS[:2]) + documents(count // 2, seed + 1, SUBJECTS)
    is_bird = np.array([text.startswith("bird") for text in texts])
    days = pd.date_range("2019-01-01", "2022-12-31", periods=count).floor("D")
    frame = pd.DataFrame(
        {
            "id": [f"d{k}" for k in range(count)],
            "text": texts,
            "date": days.strftime("%Y-%m-%d"),
            "year": pd.array(days.year, "Int64"),
            "region": np.where(rng.random(count) < np.where(is_bird, 0.9, 0.2), "north", "south"),
            "score": rng.random(count),
        }
    )
    for name in ("date", "year", "region", "score"):
        frame.loc[rng.choice(count, count // 20), name] = None
    return frame


def vectorized(frame, path, **options):
    dnmf.vectorize(frame, path, **{"metadata": "all", "excerpts": 40} | options)
    return path


def in_reverse(path):
    cells = anndata.read_zarr(path)
    return cells[np.arange(len(cells))[::-1]].copy()


def topic_of(result, subject):
    return next(k for k, (term,) in enumerate(result.top_terms(1)) if term.startswith(subject))


def row_shares(result):
    """A frame of each row's shares, with NaN where a row has no topic."""
    W, H = result.to_pandas()
    sizes = H.sum(axis=1) if result.settings.get("loss") == "kl" else np.linalg.norm(H, axis=1)
    scaled = W.astype(float) * np.asarray(sizes)
    return scaled.div(scaled.sum(axis=1), axis=0)
