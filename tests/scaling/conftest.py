import gzip
import json

import numpy as np
import pytest

import dnmf
from tests.support.text import documents

ROWS = 70_000  # more than one part of W, of the names and of a column


def write_shards(folder, rows=1200, shards=4, first=0):
    """Records with an id, a date and a category. The second shard is compressed."""
    folder.mkdir(exist_ok=True)
    texts = documents(300, first)
    for number, own in enumerate(np.array_split(np.arange(first, first + rows), shards)):
        records = (
            {
                "id": f"doc-{k}",
                "date": f"20{10 + k % 12}-0{1 + k % 9}-15",
                "kind": texts[k % 300][:4],
                "text": f"{texts[k % 300]} rare{k % 997}",
            }
            for k in own.tolist()
        )
        content = "".join(json.dumps(record) + "\n" for record in records).encode()
        path = folder / f"{first}-{number}.jsonl"
        if number == 1:
            path, content = path.with_suffix(".jsonl.gz"), gzip.compress(content, 1)
        path.write_bytes(content)
    return folder


TEXT = {"id_column": "id", "metadata": ["date", "kind"], "excerpts": 20, "progress": False}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr("dnmf._text.parts._PART_BYTES", (20_000, 256 << 20))


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """A folder with `text`, its matrix `V` and the result `topics`, all made on threads."""
    folder = tmp_path_factory.mktemp("large")
    V = dnmf.vectorize(write_shards(folder / "text", ROWS), folder / "V", **TEXT)
    dnmf.fit(V, 4, output=folder / "topics", progress=False)
    return folder
