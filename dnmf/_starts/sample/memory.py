"""Whether a sample, and the fits of it, would have room under some memory limit."""

from dataclasses import replace

from dnmf._engine.demand import Capacity
from dnmf._engine.memory import usable
from dnmf._engine.memory_advice import plan_fits
from dnmf._matrix.base import Layout
from dnmf._session.model import Model
from dnmf._starts.sample.size import SampleSize


def sample_fits(size: SampleSize, model: Model, limit: int) -> bool:
    size = replace(size, memory=usable(limit))
    lines = size.shape[0]
    columns = size.columns
    if size.rows < min(2 * size.start_rank, lines):  # twice, since rows differ in cost
        return False
    entries = size.entries * size.rows // lines
    is_sparse = size.layout.sparse or size.has_entry_weights or bool(model.missing)
    layout = Layout((size.rows, columns), False, entries, is_sparse, in_memory=True)
    widest = size.r
    if model.has_gram_form:  # the race, with the default solver
        model = Model.plain(model.loss, model.dtype)
        widest = max(min(size.widest, columns), size.r)
    demand = model.demand([widest])
    return plan_fits(layout, demand, Capacity(threads=1, budget=limit))
