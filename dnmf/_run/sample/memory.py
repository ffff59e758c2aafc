"""Whether a sample, and the fits of it, would have room under some memory limit."""

from dataclasses import replace

import numpy as np

from dnmf._engine.memory_advice import plan_fits
from dnmf._engine.plan import Resources, usable
from dnmf._matrix.base import Layout
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings


def sample_fits(size: SampleSize, settings: Settings, limit: int) -> bool:
    size = replace(size, memory=usable(limit))
    lines, columns = size.shape
    if size.rows < min(2 * size.start_rank, lines):  # twice, since rows differ in cost
        return False
    entries = size.entries * size.rows // lines
    is_sparse = size.V.sparse or size.has_entry_weights or bool(settings.missing)
    layout = Layout((size.rows, columns), False, entries, is_sparse, in_memory=True)
    widest = size.r
    if settings.has_gram_form:  # the race, with the default solver
        settings, widest = Settings.checked(), max(min(2 * size.r, columns), size.r)
    demand = settings.demand([widest], np.dtype(f"f{size.itemsize}"), "auto", False)
    return plan_fits(layout, demand, Resources(threads=1, budget=limit))
