"""One factor out of the engine, without an output."""

import tempfile
import weakref
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._store import results
from dnmf._store.location import Location
from dnmf._visits import Factor, Side


def take(engine: Engine, side: Side, X: Factor, shape: tuple[int, int]) -> Any:
    """W or H as the user sees it. Too large a one goes to a folder that lasts as long as it."""
    if engine.fits_client(side):
        array = engine.fetch(X)
        return array if side == "W" else np.ascontiguousarray(array.T)
    folder = tempfile.TemporaryDirectory(prefix="dnmf-")
    factors = results.create_factors(Location(folder.name), shape, X.width, engine.dtype)
    target = factors[side == "H"]
    engine.export(X, target, transposed=side == "H")
    weakref.finalize(target, folder.cleanup)
    return target.lazy()
