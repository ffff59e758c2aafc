"""A family is a parent with its children. One task finds the children, by an ordinary fit."""

import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError, collecting_notices
from dnmf._fitting.delivery import OutputOptions
from dnmf._fitting.driver import Call
from dnmf._fitting.fit import open_and_fit
from dnmf._fitting.tree.dealing import Pile, arrays_of, by_parent, sizes_by_parent
from dnmf._matrix.alignment import LabelledAxis
from dnmf._matrix.factors import sizes_of
from dnmf._matrix.in_memory import by_rows_in_memory
from dnmf._matrix.source import Source
from dnmf._results.components import Components
from dnmf._session.inputs import Inputs
from dnmf._session.model import Model, check_stop
from dnmf._store.shelves import Bundle, Shelf
from dnmf._workers.phases import without_phases
from dnmf._workers.resources import INTERPRETER_BYTES, Resources
from dnmf._workers.signals import Interruption

_BYTES_FOR_AN_ENTRY = 100  # in a task: the rows as read and as weighed, and their fit's copies
_BYTES_FOR_A_WEIGHT = 48  # and each entry of W, with its working copies
_FLOOR = 0.3  # of a mean column's squares; without it, small cliques of rows win children
_DAMPING = 0.2  # of a mean row's squares, as under weighting="topics"
# Entries times children. Above that, rival starts take twice the time to explain 1% more.
_LARGE_FAMILY = 2e7
_TOLERANCE = 3e-3  # of such a family; by then its rows have found their children
_KEEPS_A_CHILD = 1.5  # times the claim of a new one, so that counts do not flicker between nights


def apportion(total: int, rows: list[int], earlier: list[int]) -> list[int]:
    """Give parents children in proportion to their rows (Sainte-Laguë), and at least one each."""
    counts = [1] * len(rows)

    def claim(parent: int) -> tuple[float, int]:
        favour = _KEEPS_A_CHILD if counts[parent] < earlier[parent] else 1
        return -favour * rows[parent] / (2 * counts[parent] + 1), parent

    claims = sorted(claim(parent) for parent, own in enumerate(rows) if own > 1)
    for _ in range(total - len(rows)):
        if not claims:
            raise InputError(f"V has too few rows that are not empty for {total} topics.")
        _, parent = heapq.heappop(claims)
        counts[parent] += 1
        if counts[parent] < rows[parent]:
            heapq.heappush(claims, claim(parent))
    return counts


@dataclass(frozen=True)
class Family:
    """A parent's rows, how many children it gets, and those that it had in an earlier result."""

    pile: Pile
    count: int
    earlier: sp.csr_array | None


@dataclass(frozen=True)
class FamilyFit:
    """Fits one family. Its bundle has the children's "centres", and with `deals_on` their rows."""

    model: Model
    is_dense: bool
    shelf: Shelf
    budget: int  # bytes
    signals: Interruption
    deals_on: bool

    def __call__(self, family: Family) -> Bundle:
        pile, count = family.pile, family.count
        needed = pile.entries * _BYTES_FOR_AN_ENTRY + pile.rows * count * _BYTES_FOR_A_WEIGHT
        lines = pile.read(step=max(min(-(-needed // self.budget), pile.rows // count), 1))
        shares = np.ones((lines.shape[0], 1)) if count == 1 else self._shares(lines, family)
        children = shares.argmax(axis=1)
        # A child is the centre of the rows that it leads. Other rows blur it, and fill H.
        members = (children[:, None] == np.arange(count)) & (shares > 0)
        members = np.where(members.any(axis=0), members, shares).astype(lines.dtype)
        arrays = arrays_of("centres", sp.csr_array(members.T) @ lines)
        if self.deals_on:
            arrays |= by_parent(lines, children, count)
            arrays["sizes"] = sizes_by_parent(lines, children, count)
        return self.shelf.put(arrays)

    def _shares(self, lines: sp.csr_array, family: Family) -> NDArray:
        """How much each row has of each child."""
        frequencies = np.bincount(lines.indices, minlength=lines.shape[1])
        columns = np.flatnonzero(frequencies > 1)
        if len(columns) < family.count:
            columns = np.flatnonzero(frequencies)
        X = lines[:, columns]
        scales = np.ones(len(columns), X.dtype)
        if self.model.loss.is_least_squares:  # another loss weighs its entries by itself
            X, scales = _levelled(X)
        r = min(family.count, *X.shape)
        is_large = self.model.has_gram_form and X.nnz * r > _LARGE_FAMILY
        init: Components | str | None = "nndsvd" if is_large else None
        if family.earlier is not None and (H := family.earlier[:, columns].toarray()).any():
            init = Components(H * scales, LabelledAxis("the start", "column", len(columns), None))
        call = Call(
            Inputs(Source(by_rows_in_memory(X.toarray() if self.is_dense else X))),
            r=r,
            n_init=1,
            init=init,
            model=self.model,
            stop=check_stop(self.model, tol=_TOLERANCE if is_large else None),
            resources=Resources(
                memory_limit=self.budget + INTERPRETER_BYTES, is_local=True, threads=1
            ),
            output=OutputOptions(progress=False),
            signals=self.signals,
        )
        with without_phases(), collecting_notices():
            result = open_and_fit(call)
        shares = np.asarray(result.W) * sizes_of(result.H, result.settings)
        return np.pad(shares, ((0, 0), (0, family.count - r)))


def _levelled(X: sp.csr_array) -> tuple[sp.csr_array, NDArray]:
    """The rows, weighed among themselves, and each column's factor.

    The parent's own columns are heavy in all its rows, and would otherwise lead every child.
    """
    values = X.data / X.data.max()
    squares = np.bincount(X.indices, np.square(values, dtype=float), X.shape[1])
    scales = (1 / np.sqrt(squares + _FLOOR * squares.mean())).astype(X.dtype)
    X = sp.csr_array((values * scales[X.indices], X.indices, X.indptr), X.shape)
    squares = (X * X).sum(axis=1)
    X.data *= np.repeat(np.sqrt(squares) / (squares + _DAMPING * squares.mean()), np.diff(X.indptr))
    return X, scales
