"""Topics of text that say nothing of their own: single words, boilerplate and twins."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.mostly_zero import exact_gram
from dnmf._matrix.factors import rows_at, slabs
from dnmf._matrix.leaders import leaders
from dnmf._types import Array

_ONE_WORD = 0.5  # of a topic's squares, in its leading term
_ALWAYS_TOGETHER = 0.75  # an NPMI that licences reach, and subjects do not
_FEW_TERMS = 500  # in a smaller vocabulary a subject's terms, too, are in all its documents
_SAME_TERMS = 0.8  # a cosine of two rows of H,
_SAME_DOCUMENTS = 0.7  # one of two columns of W,
_DOCUMENTS_ALIKE = 0.9  # and one of two topics' mean documents


@dataclass(frozen=True)
class TermSums:
    """All that the flaws need of H."""

    gram: NDArray
    leading: NDArray  # its row k has each topic's entry for the leading term of topic k
    terms: NDArray  # those leading terms

    @classmethod
    def of(cls, H: Array) -> Self:
        gram = np.zeros((H.shape[0],) * 2)
        for _, slab in slabs(H.T):
            gram += exact_gram(slab)
        terms = leading_term_of_each([columns for columns, _ in leaders(H.T, 1)])
        return cls(gram, rows_at(H.T, terms).astype(float), terms)


def leading_term_of_each(lists: list[NDArray]) -> NDArray:
    return np.array([terms[0] if len(terms) else 0 for terms in lists])


def share_of_single_words(H: Array) -> float:
    squares, largest = np.zeros((2, H.shape[0]))
    for _, slab in slabs(H.T):
        squares += np.einsum("ij,ij->j", slab, slab)
        largest = np.maximum(largest, slab.max(axis=0))
    return float(np.mean(largest**2 > _ONE_WORD * squares))


@dataclass(frozen=True)
class Flaws:
    """A mask of the topics with each flaw."""

    is_one_word: NDArray
    is_boilerplate: NDArray
    twins: NDArray  # topics × topics
    is_empty: NDArray

    @classmethod
    def of(cls, H: TermSums, w_gram: NDArray, coherence: NDArray | None, m: int) -> Self:
        """The flaws of a fit with m terms."""
        squares = H.gram.diagonal()
        is_boilerplate = np.zeros(len(squares), bool)
        if coherence is not None and m > _FEW_TERMS:
            is_boilerplate = coherence > _ALWAYS_TOGETHER
        twins = (
            (_cosines(H.gram) >= _SAME_TERMS)
            | (_cosines(w_gram) >= _SAME_DOCUMENTS)
            | (_cosines_of_documents(H, w_gram) >= _DOCUMENTS_ALIKE)
        )
        np.fill_diagonal(twins, False)
        is_one_word = H.leading.diagonal() ** 2 > _ONE_WORD * squares
        return cls(is_one_word, is_boilerplate, twins, squares * w_gram.diagonal() == 0)

    @property
    def sound_count(self) -> int:
        """How many topics have no flaw. Of twins, one counts."""
        is_sound = ~(self.is_one_word | self.is_boilerplate | self.is_empty)
        return int(np.count_nonzero(~np.tril(self.twins[np.ix_(is_sound, is_sound)]).any(axis=1)))


def _cosines(gram: NDArray) -> NDArray:
    return _ratios(gram, np.outer(gram.diagonal(), gram.diagonal()))


def _ratios(products: NDArray, squares: NDArray) -> NDArray:
    return products / np.sqrt(np.where(squares > 0, squares, np.inf))


def _cosines_of_documents(H: TermSums, w_gram: NDArray) -> NDArray:
    """The cosines of the topics' mean documents, which are the rows of WᵀWH.

    Each pair is compared without its two leading terms. So the topics of "xs" and "xsd" are twins,
    though they share no document.
    """
    gram = w_gram @ H.gram @ w_gram
    at_others = w_gram @ H.leading.T  # topic a's mean document, at the leading term of topic b
    at_its_own = at_others.diagonal()[:, None]
    are_two_terms = H.terms[:, None] != H.terms
    products = gram - at_its_own * at_others.T - are_two_terms * at_others * at_its_own.T
    whole = gram.diagonal()[:, None]
    squares = whole - at_its_own**2 - are_two_terms * at_others**2
    squares[squares < 1e-4 * whole] = 0  # which may be rounding alone
    return _ratios(products, squares * squares.T)
