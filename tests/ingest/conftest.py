import pytest

from dnmf._ingest.corpora import json_records
from dnmf._ingest.text import counting


@pytest.fixture
def compiled_however_small(monkeypatch):
    """Small texts are otherwise left to Python."""
    monkeypatch.setattr(counting, "SMALL_BYTES", 0)
    monkeypatch.setattr(json_records, "SMALL_BYTES", 0)
