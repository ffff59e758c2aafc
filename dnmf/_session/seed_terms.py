"""Seed terms. A seeded topic is a known component: the centre of the rows that hold its seeds.

The centre is taken anew from each V, in the survey's pass. So the topic learns further terms, and
has no earlier state to drift from.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import InputError, warn
from dnmf._factors import Layers, Sums
from dnmf._matrix.source import Source
from dnmf._requests import Reply, UpdateRows
from dnmf._results.presentation import SeedSet
from dnmf._results.word_forms import are_one_word
from dnmf._store.lazy import in_memory

Seed = list[list[int]]  # a row holds it if it has a column from each of these lists


def check_seed_terms(given: Any) -> tuple[SeedSet, ...]:
    example = '{"privacy": ["tracking", "consent"]}'
    if not isinstance(given, Mapping | None):
        raise InputError(f"seed_terms must be a dict such as {example}, not {given!r}.")
    sets = []
    for name, terms in (given or {}).items():
        is_listed = isinstance(terms, Iterable) and not isinstance(terms, str | Mapping)
        listed = list(terms) if is_listed else []
        if not listed or not all(isinstance(each, str) and each for each in (name, *listed)):
            raise InputError(
                f"seed_terms must give each name a list of terms, as in {example}, and has "
                f"{name!r}: {terms!r}."
            )
        ordered = sorted(listed) if isinstance(terms, set | frozenset) else listed
        sets.append(SeedSet(str(name), list(dict.fromkeys(map(str, ordered)))))
    return tuple(sets)


class Seeding:
    """The seeds among one V's columns. `centres` is filled by the survey."""

    def __init__(self, sets: tuple[SeedSet, ...], V: Source, r: int, dtype: np.dtype) -> None:
        if len(sets) > r:
            raise InputError(f"seed_terms has {len(sets)} topics, which is more than r={r}.")
        terms = _Terms(V)
        self.sets = sets
        self.seeds = [list(filter(None, (terms.find(x, name) for x in own))) for name, own in sets]
        self.centres = np.zeros((V.shape[1], len(sets)), dtype)
        self._lists = list(chain.from_iterable(chain(*self.seeds)))
        if terms.unknown:
            warn(f"Some seeds are not among V's terms. {' '.join(terms.unknown)}")

    @property
    def width(self) -> int:
        """Of the factors that it multiplies with V."""
        return len(self._lists) + 1

    def columns_of(self, place: int) -> list[int]:
        return list(chain.from_iterable(chain(*self.seeds[place])))

    def requests(self, engine: Engine) -> list[UpdateRows]:
        if not self._lists:
            return []
        edges = list(accumulate(map(len, self._lists), initial=0))
        columns = np.concatenate(self._lists)
        shape = len(self.centres), len(self._lists)
        marks = sp.csc_array((np.ones(len(columns)), columns, edges), shape).tocsr()
        chosen = engine.ask(UpdateRows("H", _Marks(marks))).factor
        firsts = list(accumulate(map(len, chain(*self.seeds)), initial=0))[:-1]
        return [UpdateRows("W", _Amounts(firsts), other=chosen, with_product=True)]

    def keep(self, engine: Engine, replies: list[Reply]) -> None:
        """Make each topic of what its seeds' rows have more of than the mean row.

        With the mean row left in, seeds that mark no subject would get much of every row.
        """
        for amounts, sums in replies:
            totals = engine.ask(UpdateRows("H", _Product(amounts.width), other=amounts)).factor
            means = engine.fetch(totals) / np.where(sums["amounts"] > 0, sums["amounts"], 1)
            excess = _with_unit_columns(np.maximum(means[:, :-1] - means[:, -1:], 0))
            edges = list(accumulate(map(len, self.seeds)))[:-1]
            # Under the root, a term that goes with all seeds beats one that goes with a single one.
            centres = [np.sqrt(own).sum(axis=1) ** 2 for own in np.hsplit(excess, edges)]
            self.centres[...] = _with_unit_columns(np.column_stack(centres))


def _with_unit_columns(X: NDArray) -> NDArray:
    lengths = np.linalg.norm(X, axis=0)
    return X / np.where(lengths > 0, lengths, 1)


class _Terms:
    """Finds seeds among V's columns, and notes why it has not found some."""

    def __init__(self, V: Source) -> None:
        if V.column_names is None:
            raise InputError("seed_terms needs the names of V's columns, and V has none.")
        self._names = list(map(str, in_memory(V.column_names)))
        self._analyzer = None
        if vocabulary := V.vocabulary:
            from dnmf._text.analyzer import Analyzer  # and with it pyarrow

            self._analyzer = Analyzer.of(vocabulary.vectorizer.recipe["analyzer"], None)
        self.unknown: list[str] = []

    def find(self, seed: str, topic: str) -> Seed:
        found = self._in_text(seed) if self._analyzer else self._by_name(seed)
        if isinstance(found, str):
            self.unknown.append(f"{seed!r}, of {topic!r}, {found}.")
            return []
        return found

    def _by_name(self, seed: str) -> Seed | str:
        for form in (str, str.casefold):
            if columns := [k for k, name in enumerate(self._names) if form(name) == form(seed)]:
                return [columns]
        return "is the name of no column"

    def _in_text(self, seed: str) -> Seed | str:
        """A phrase that is no term is held by the rows that have all its words."""
        analyzer = self._analyzer
        assert analyzer
        # No store holds a tokenizer, so the seeds are then taken as that would give them.
        words = analyzer.words(seed.split() if analyzer.tokenizer_name else seed)
        if not words:
            return "has no word that would be counted"
        if columns := self._having(words) if set(words) - analyzer.stopped else []:
            return [columns]
        lists = {word: self._having([word]) for word in words if word not in analyzer.stopped}
        if not lists:
            return "is a stop word" if len(words) == 1 else "has only stop words"
        if absent := [word for word, columns in lists.items() if not columns]:
            which = "is" if len(words) == 1 else f"has {absent[0]!r}, which is"
            return f"{which} not in the text, or was left out by min_df, max_df or max_features"
        return list(lists.values())

    def _having(self, words: list[str]) -> list[int]:
        """The terms with these words in a row. A phrase has taken the place of its words."""

        def has_them(term: list[str]) -> bool:
            starts = range(len(term) - len(words) + 1)
            return any(all(map(are_one_word, words, term[first:])) for first in starts)

        beginning = words[0][:2] if len(words[0]) < 6 else words[0][:-4]  # which a plural keeps
        return [k for k, x in enumerate(self._names) if beginning in x and has_them(x.split(" "))]


@dataclass(frozen=True)
class _Marks:
    """Makes the factor that sums each list of columns."""

    marks: sp.csr_array

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.marks.shape[1]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][...] = self.marks[first : first + len(out[0])].toarray()
        return {}


@dataclass(frozen=True)
class _Amounts:
    """Makes how much each row has of each seed, and a column of ones for the mean row."""

    firsts: list[int]  # of each seed's lists

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.firsts) + 1

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][:, :-1] = np.minimum.reduceat(np.maximum(A, 0), self.firsts, axis=1)
        out[0][:, -1] = 1
        return {"amounts": out[0].sum(axis=0, dtype=float)}


@dataclass(frozen=True)
class _Product:
    """Makes the product with V itself."""

    width: int

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.width

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][...] = A
        return {}
