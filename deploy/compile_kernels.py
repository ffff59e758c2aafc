"""Runs small jobs while the image is built, so that numba's cache has their kernels."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dnmf

RANKS = (8, 20, 50, 120)  # a kernel is compiled for each power of two in the width of a factor
DOCUMENTS = 130_000  # enough for the start that a large corpus gets

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
words = rng.integers(20_000, size=(300, 20))[
    rng.integers(300, size=(DOCUMENTS, 1)), rng.integers(20, size=(DOCUMENTS, 15))
]
lines = [json.dumps({"text": " ".join(f"w{word}" for word in row)}) + "\n" for row in words]
lines[-1] = json.dumps({"text": "déjà vu"}, ensure_ascii=False) + "\n"

with tempfile.TemporaryDirectory() as folder:
    text, corpus, output = (Path(folder, name) for name in ("text", "corpus", "output"))
    text.mkdir()
    for night in range(2):
        (text / f"{night}.jsonl").write_text("".join(lines[night::2]), "utf-8")
        dnmf.vectorize(text, corpus, append=True, excerpts=20)
    dnmf.fit(corpus, 8, max_iter=2).top_documents(1, excerpts=True)
    dnmf.discover(
        [*lines[:2000], *["<b>" + "a footer " * 9 + x for x in lines[:30]]],
        8,
        output=Path(folder, "topics"),
        assignments=Path(folder, "assignments.parquet"),
    ).top_documents(1, by=np.arange(2030) % 2)
    dnmf.load_model(Path(folder, "topics/model.dnmf")).tag(lines[0])
    for rank in RANKS:
        result = dnmf.fit(corpus, rank, max_iter=2, output=output, overwrite=True)
        dnmf.fit(corpus, rank, max_iter=2, init=result)
    for rank in RANKS[:3]:
        dnmf.fit(dnmf.prepare(corpus, rows=slice(3000)), rank, max_iter=2)
