import pytest

from dnmf._text import counting
from dnmf._text.reading import json_records


@pytest.fixture
def compiled_however_small(monkeypatch):
    """Small texts are otherwise left to Python."""
    monkeypatch.setattr(counting, "SMALL_BYTES", 0)
    monkeypatch.setattr(json_records, "SMALL_BYTES", 0)
