"""Seeded documents, whose words tell their subject."""

import json

import numpy as np


def documents(count, seed, subjects=("fruit", "tree", "bird"), words=25):
    """Each has words of one subject, some rarer than others, and a few that all subjects share."""
    rng = np.random.default_rng(seed)
    chances = 1 / np.arange(1, words + 1)

    def document(subject):
        own = rng.choice(words, 12, p=chances / chances.sum())
        return " ".join(
            [*(f"{subject}{k}" for k in own), *(f"any{k}" for k in rng.integers(90, size=3))]
        )

    return [document(subjects[k]) for k in rng.integers(len(subjects), size=count)]


def json_lines(texts, **fields):
    return "".join(json.dumps({"text": text, **fields}) + "\n" for text in texts)
