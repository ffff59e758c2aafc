"""From some texts to their topics' shares, by the stages and the solvers of `transform`.

The texts are one block in memory, so no engine stands between those.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import mostly_zero, preparing
from dnmf._kernels.leading import leading_in_rows
from dnmf._loop.updates import BestRows
from dnmf._matrix import weighted
from dnmf._matrix.block_base import Place
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._tagging.model_file import ModelFile
from dnmf._text.analyzer import Tokenizer
from dnmf._text.counting import Batch, Counter
from dnmf._text.learned import Learned
from dnmf._text.reading.documents import DocumentInfo, Documents, Texts
from dnmf._text.recipe import Recipe
from dnmf._text.stages import stages_for
from dnmf._text.strings import Strings, TermTable, offsets_of, padded, spans_between

_DTYPE = np.dtype(np.float32)
_TOLERANCE = 1e-5  # below the rounding of the stored H
_ON_THE_FLOOR = 1e-6  # of a row's largest entry; multiplicative steps leave no entry at zero
_CHANGES = {
    kind.__name__: kind
    for kind in (weighted.Normalize, weighted.Saturate, weighted.Scale, weighted.TakeLogarithms)
}


class TextSolver:
    """What a model's file holds, in the forms that the kernels take. No call changes it."""

    def __init__(self, model: ModelFile, tokenizer: Tokenizer | None) -> None:
        analyzer = Recipe.of(model.recipe, tokenizer).analyzer
        learned = Learned.unpacked(model.learned, {}).for_tagging() if len(model.learned) else None
        self._count = Counter(analyzer, stages_for(analyzer, excerpts=0), learned=learned)
        terms = Strings(padded(model.term_bytes), spans_between(offsets_of(model.term_lengths)))
        self._columns = TermTable(len(terms))
        self._columns.add(terms)
        self._changes = _changes_of(model)
        components = model.entry_components.astype(
            np.promote_types(model.entry_components.dtype, "u2")
        )
        values = model.entry_values.astype(_DTYPE) * model.peaks.astype(_DTYPE)[components]
        H = offsets_of(model.entry_counts), components, values
        is_least_squares = model.loss == "frobenius"
        self._solve = (_least_squares if is_least_squares else _by_entries)(model, H)
        sizes = model.sums if model.loss == "kl" else np.sqrt(model.gram.diagonal())
        shown = np.flatnonzero(model.topics >= 0)
        entries = sizes[shown].astype(_DTYPE), (model.topics[shown], shown)
        self._to_topics = sp.csr_array(entries, (len(model.ids), len(sizes)))

    def leading_topics(self, texts: list[str], k: int) -> tuple[NDArray, NDArray]:
        """For each text the places of its k largest topics, and their shares or zeros."""
        V = self._weighed(texts)
        amounts = (self._to_topics @ self._solve(V).T).T
        places, leading = leading_in_rows(amounts, k)
        totals = amounts.sum(axis=1, keepdims=True, dtype=float)
        return places, leading / np.where(totals > 0, totals, 1)

    def _weighed(self, texts: list[str]) -> SparseBlock:
        documents = Documents(Texts(Strings.of(texts)), DocumentInfo([]))
        counts = self._count(Batch([documents]))
        matrix = counts.matrix
        indptr = np.empty(len(texts) + 1, np.int64)
        indices, values = np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, _DTYPE)
        as_counted = matrix.indptr.astype(np.int64), matrix.indices, matrix.data.astype(_DTYPE)
        columns = self._columns.find(counts.tally.terms)
        preparing.keep_entries(as_counted, columns, (indptr, indices, values))
        csr = indptr, indices[: indptr[-1]], values[: indptr[-1]]
        place = Place(0, (len(texts), len(self._columns)), transposed=False)
        for change in self._changes:
            change(csr, place, csr[2])
        return SparseBlock(csr, place)


def _changes_of(model: ModelFile) -> list[weighted.Change]:
    factors = iter(model.factors.astype(float))
    changes: list[weighted.Change] = []
    for stored in model.changes:
        settings = dict(stored)
        kind = _CHANGES[settings.pop("kind")]
        changes.append(kind(**settings | ({"factors": next(factors)} if "axis" in stored else {})))
    return changes


def _least_squares(model: ModelFile, H: Csr) -> Callable[[SparseBlock], NDArray]:
    r = len(model.peaks)
    best_rows = BestRows(model.gram + model.l2 * np.eye(r), _DTYPE, _TOLERANCE)

    def solve(V: SparseBlock) -> NDArray:
        A = np.full((V.place.shape[0], r), -model.l1, _DTYPE)
        mostly_zero.add_sparse_product(V.csr, H, A)
        W = np.empty_like(A)
        best_rows(A, W)
        return W

    return solve


def _by_entries(model: ModelFile, H: Csr) -> Callable[[SparseBlock], NDArray]:
    """Under another loss, the step that the loop would ask the engine to run on each block."""
    from dnmf._loop.blockwise import Blockwise
    from dnmf._loop.problem import Problem
    from dnmf._loop.survey import Survey
    from dnmf._losses.loss import StepConditions
    from dnmf._losses.table import loss_named
    from dnmf._requests import NO_ARRAY, BlockInputs, Factor, InMemory, MapBlocks
    from dnmf._solvers import SOLVERS
    from dnmf._solvers.penalty import Penalty

    r = len(model.peaks)
    whole = sp.csr_array(H[::-1], (len(model.term_lengths), r)).toarray()
    factor = Factor(InMemory((whole,)), model.gram.astype(float), known_sums=model.sums)
    loss = loss_named(model.loss)
    solver = SOLVERS[loss.default_solver]
    flags = dict.fromkeys(("has_repeats", "is_weighted", "can_impute", "has_room_for_grams"), False)
    steps = loss.steps(StepConditions(solver, _DTYPE, unit=1.0, **flags))
    method = Blockwise(lambda problem: steps, inner_steps=1, extrapolates=False)
    # The survey only sizes the start and the floors. A fixed one keeps texts from swaying others.
    survey = Survey((1, len(whole)), total=1.0, squares=1.0, nonzeros=1)
    problem = Problem(survey, r, solver, method, loss, Penalty(l1_w=model.l1, l2_w=model.l2))
    (request,) = next(method.solve(problem, "W", factor, "best"))
    assert isinstance(request, MapBlocks)
    step = request.step

    def solve(V: SparseBlock) -> NDArray:
        W = np.empty((V.place.shape[0], r), _DTYPE)
        step(BlockInputs(V, (), whole), (W,), NO_ARRAY)
        W[W <= _ON_THE_FLOOR * W.max(axis=1, keepdims=True)] = 0
        W[weighted.row_sums(V.csr) == 0] = 0
        return W

    return solve
