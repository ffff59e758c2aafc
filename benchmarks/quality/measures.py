"""How good a fit is, from the definitions and without any of dnmf's code."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import average_precision_score, normalized_mutual_info_score

from benchmarks.harness import quality

TOP_TERMS = 10


def measure(case, result):
    """The figures that apply to this case, by their names."""
    W, H = np.asarray(result.W, float), np.asarray(result.H, float)
    is_kl = case.options.get("loss") == "kl"
    V = case.V if case.truth is None else case.truth
    figures = {
        "explained": explained_deviance(V, W, H) if is_kl else quality(V, W, H),
        "passes": result.passes,
    }
    if case.labels is not None:
        figures["NMI"] = normalized_mutual_info_score(case.labels, shares(result).argmax(axis=1))
    if case.coarse_labels is not None:
        leading = shares(result.level(0)).argmax(axis=1)
        figures["top's NMI"] = normalized_mutual_info_score(case.coarse_labels, leading)
    if "seed_terms" in case.options:
        figures["precision"] = np.mean(precision_of_seeded(result, case.labels))
    if case.is_text:
        holds = sp.csc_matrix(V > 0, dtype=float)
        figures["NPMI"] = np.mean([npmi(holds, terms) for terms in np.argsort(-H)[:, :TOP_TERMS]])
        figures["one word"] = one_word_share(H)
    if case.rare_rows is not None:
        figures["rare rows"] = quality(V[case.rare_rows], W[case.rare_rows], H)
    return figures


def shares(result):
    H = np.asarray(result.H, float)
    is_kl = result.settings.get("loss") == "kl"
    parts = np.asarray(result.W, float) * (H.sum(axis=1) if is_kl else np.linalg.norm(H, axis=1))
    return parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)


def precision_of_seeded(result, labels):
    """Each seeded topic's average precision, with its share as the score for its own label."""
    pairs = zip(result.settings["seed_terms"], shares(result).T, strict=False)
    return [average_precision_score(labels == label, own) for (label, _), own in pairs]


def npmi(holds, terms):
    """The mean NPMI of the pairs of these terms (Bouma 2009). `holds` is 1 where V is not zero."""
    own = holds[:, terms]
    p = (own.T @ own).toarray() / own.shape[0]
    pairs = combinations(range(len(terms)), 2)
    return np.mean(
        [
            np.log(p[a, b] / p[a, a] / p[b, b]) / -np.log(p[a, b]) if p[a, b] else -1
            for a, b in pairs
        ]
    )


def one_word_share(H):
    """The share of the topics in which one term has over half of the squares."""
    squares = np.square(H)
    return np.mean(2 * squares.max(axis=1) > squares.sum(axis=1))


def explained_deviance(V, W, H):
    """The share of the KL divergence from independent rows and columns that WH removes."""
    entries = V.tocoo()
    counts = entries.data.astype(float)

    def divergence(W, H):
        fitted = sum(w[entries.row] * h[entries.col] for w, h in zip(W.T, H, strict=True))
        total = W.sum(axis=0) @ H.sum(axis=1)
        return counts @ np.log(counts / np.maximum(fitted, 1e-30)) - counts.sum() + total

    rows, columns = (np.asarray(V.sum(axis, dtype=float)).ravel() for axis in (1, 0))
    return 1 - divergence(W, H) / divergence(rows[:, None], columns[None] / counts.sum())
