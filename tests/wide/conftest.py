import logging

import pytest

from dnmf._engine import memory
from dnmf._engine.cluster.slices import ClusterSlices
from dnmf._starts.constants import OnTheCluster


@pytest.fixture
def sliced(monkeypatch, caplog):
    """Gives even a small H several slices, and checks that some fit has had them."""
    monkeypatch.setattr(memory, "LARGE_BROADCAST_BYTES", 0)
    monkeypatch.setattr(memory, "_MOST_SLICE_BYTES", 40_000)
    caplog.set_level(logging.INFO, "dnmf")
    allocate, shapes = ClusterSlices.allocate, []

    def noting(slices, *shape):
        shapes.append(shape)
        return allocate(slices, *shape)

    monkeypatch.setattr(ClusterSlices, "allocate", noting)
    yield
    assert shapes


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(memory, "_SHARE_FOR_A_WINDOW", 6e-4)


@pytest.fixture
def long_start(monkeypatch):
    monkeypatch.setattr(OnTheCluster, "LEAST_SECONDS", 0)
