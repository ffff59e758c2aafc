"""The sample of a single fit, which differs from that of a consensus on text and on counts."""

from dataclasses import dataclass, fields, replace

from dnmf._factors import Side
from dnmf._matrix.base import Matrix
from dnmf._session.model import Model
from dnmf._starts.race import HIGH_RANK
from dnmf._starts.sample.size import SampleSize
from dnmf._types import MemoryLimit

_DENSITY_OF_TEXT = 0.02  # at most
_TERMS_OF_TEXT = 5  # at least, for each component
_MOST_TERMS_FOR_A_DOCUMENT = 10  # of a wide V whose rows are still the ones to sample
# The sample's rows:
_LEAST_ROWS = 40_000
_LEAST_SHARE = 1 / 25  # up to four times as many as would do
_WANTED_SHARE = 1 / 8  # at most, so that the start on a large V costs about two passes
_MEMORY_FOR_ROWS = 0.6  # with their factor, which is gone before V's own is made
_COPIES = 4  # of the sample, and of that factor
# And for each component:
_WANTED_ROWS = 2500
_FEW_ROWS = 30
_TOO_FEW_ROWS = 5  # if the memory limit leaves no more
# What is fitted:
_WANTED_COLUMNS = 60_000
_LEAST_COLUMNS = 20  # for each component
_MEMORY_FOR_COLUMNS = 1 / 32  # for one copy of their factor
_PICKS = 1.5  # for each component
_MORE_PICKS = 35
_MOST_SPARES = 5
# Under KL a fit is slow to mend what a small sample has got wrong.
_SAMPLES_OF_COUNTS = 4


@dataclass(frozen=True)
class TextSampleSize(SampleSize):
    """The sample is fitted on its leading columns alone, so V's width does not decide its size."""

    @property
    def side(self) -> Side:
        n, m = self.layout.user_shape
        return "W" if m <= _MOST_TERMS_FOR_A_DOCUMENT * n else "H"

    @property
    def is_like_text(self) -> bool:
        return True

    @property
    def wanted_cost(self) -> float:
        n = self.shape[0]
        enough = max(min(_WANTED_ROWS * self.r, _WANTED_SHARE * n), _FEW_ROWS * self.r, _LEAST_ROWS)
        rows = min(max(enough, _LEAST_SHARE * n), 4 * enough)
        return self.total_cost * (1 if n < 1.5 * rows else rows / n)

    @property
    def _affordable_cost(self) -> float:
        n = self.shape[0]
        widest = _picks_for(self.r + _MOST_SPARES)
        row_bytes = _COPIES * (self.entries / n * self._cost_bytes + widest * self.itemsize)
        return _MEMORY_FOR_ROWS * self.memory / row_bytes * self.total_cost / n

    @property
    def is_large(self) -> bool:
        return self.is_many_samples and self.rows >= _TOO_FEW_ROWS * self.r

    @property
    def start_rank(self) -> int:
        return min(super().start_rank, self.r + _MOST_SPARES)

    @property
    def widest(self) -> int:
        return _picks_for(self.start_rank)

    @property
    def columns(self) -> int:
        affordable = int(_MEMORY_FOR_COLUMNS * self.memory / (self.widest * self.itemsize))
        columns = max(min(_WANTED_COLUMNS, affordable), _LEAST_COLUMNS * self.r)
        return min(columns, self.shape[1])


def _picks_for(rank: int) -> int:
    return round(_PICKS * rank) + _MORE_PICKS


def size_for_a_fit(V: Matrix, r: int, model: Model, memory_limit: MemoryLimit) -> SampleSize:
    """The size of a sample, whose kind tells how it will be fitted.

    On a small V at a low rank, a race is cheap and ends a little better than a greedy start.
    """
    size = SampleSize.of(V, r, model.dtype, memory_limit)
    if model.is_of_counts and size.is_large:
        multiple = min(
            _SAMPLES_OF_COUNTS, max(_WANTED_SHARE * size.total_cost / size.wanted_cost, 1)
        )
        return replace(size, multiple=multiple, is_for_counts=True)
    n, m = size.shape
    is_thin = size.entries <= _DENSITY_OF_TEXT * n * m and m >= _TERMS_OF_TEXT * r
    if not (model.has_gram_form and V.layout.sparse and (is_thin or size.is_like_text)):
        return size
    of_text = TextSampleSize(*(getattr(size, each.name) for each in fields(size)))
    return of_text if of_text.is_large or r >= HIGH_RANK else size
