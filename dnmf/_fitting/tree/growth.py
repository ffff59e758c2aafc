"""Going down from one generation of topics to the next. Each family is a part of one map."""

import json
import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count as counting
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import DamagedStoreError
from dnmf._fitting.tree.dealing import Dealer, Pile, deal, lines_in, piles_of
from dnmf._fitting.tree.families import Family, FamilyFit, apportion
from dnmf._matrix.factors import SparseLines, sizes_of, slabs
from dnmf._matrix.source import Source
from dnmf._requests import Factor
from dnmf._results.components import Components, inherited_ids
from dnmf._results.record import Factorization
from dnmf._seeds import Stream, stream_key
from dnmf._session.model import Model
from dnmf._session.session import Session
from dnmf._starts.constants import Text
from dnmf._store.arrays import create_group
from dnmf._store.bulk import delete_all
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.locks import flush
from dnmf._store.shelves import Bundle, StoredShelf
from dnmf._types import Array, Json
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources
from dnmf._workers.signals import Interruption

log = logging.getLogger("dnmf")

_COPIES_ON_THE_CLIENT = 4  # of the dealt rows, if they must pass it


def without_zeros(transposed: Array) -> sp.csr_array:
    """H, from a transpose that may be lazy."""
    return sp.csr_array(sp.vstack([sp.csr_array(slab) for _, slab in slabs(transposed)]).T)


@dataclass(frozen=True)
class Generation:
    """The topics of one level."""

    H: sp.csr_array
    ids: list[int]
    parents: list[int] | None = None  # the id of each one's parent
    piles: list[Pile] | None = None  # the rows of each, if they are to have children

    @classmethod
    def of(cls, result: Factorization, V: Source, parents: list[int] | None = None) -> Self:
        """The topics of an earlier result, over V's columns."""
        H, _ = Components.of_result(result).laid_over(V.columns(), result.H.dtype)
        return cls(without_zeros(H), result.ids.tolist(), parents)

    def children_of(self, parent: int) -> "Generation":
        places = np.flatnonzero(np.array(self.parents or [], int) == parent)
        return Generation(self.H[places], [self.ids[place] for place in places])

    def without(self, taken: set[int]) -> "Generation | None":
        places = [place for place, number in enumerate(self.ids) if number not in taken]
        ids = [self.ids[place] for place in places]
        parents = self.parents and [self.parents[place] for place in places]
        return Generation(self.H[places], ids, parents) if places else None


class Growth:
    """The work of one call below the top level.

    A finished family stays at the `place`, so that the same call resumes with the others.
    """

    def __init__(
        self,
        model: Model,
        settings: Json,
        is_dense: bool,
        place: Location,
        crew: Crew,
        signals: Interruption,
        progress: bool | None,
        next_id: int,
    ) -> None:
        self._model = replace(Model.plain(model.loss, model.dtype), seed=model.seed)
        self._settings = settings
        self._is_dense = is_dense
        self._shelf = StoredShelf(place)
        self._crew = crew
        self._workers = crew.for_stores([place])
        self._signals = signals
        self._progress = progress
        self._steps = counting()
        self.next_id = next_id

    def deal(
        self, session: Session, W: Factor, sizes: NDArray, parents: NDArray, leaves: int
    ) -> list[Pile]:
        """Give each parent some of its rows: as many as a start would want for so many leaves.

        `sizes` and `parents` are those of W's components.
        """
        chance = Text.WANTED_ROWS * leaves / session.V.shape[0]
        is_seen = session.engine.connection is None or not self._workers.share_memory
        if not is_seen:
            nbytes = session.V.matrix.layout.nbytes(self._model.dtype.itemsize)
            room = self._workers.budget(self._crew.memory_limit)
            chance = min(chance, room / (_COPIES_ON_THE_CLIENT * nbytes))
        key = stream_key(self._model.seed, Stream.ROWS_OF_FAMILIES)
        dealer = Dealer(sizes, parents, int(parents.max()) + 1, chance, key)
        with phase("deal rows"):
            return deal(session.engine, W, dealer, self._shelf, is_seen)

    def next_level(
        self, parents: Generation, rank: int, earlier: Generation | None, deals_on: bool
    ) -> Generation:
        assert parents.piles
        had = [len(earlier.children_of(number).ids) if earlier else 0 for number in parents.ids]
        counts = apportion(rank, [pile.rows for pile in parents.piles], had)
        families = self._families(parents, dict(enumerate(counts)), earlier, deals_on)
        H = sp.vstack([centres for centres, _ in families.values()], "csr")
        piles = [pile for _, own in families.values() for pile in own]
        ids = self._ids(H, earlier)
        return Generation(H, ids, np.repeat(parents.ids, counts).tolist(), piles)

    def split(
        self,
        whole: Generation,
        counts: dict[int, int],
        earlier: Generation | None,
        keeps_parts: bool = False,
    ) -> Generation:
        """The same topics, with some as so many parts, whose `parents` are the topics they were.

        With `keeps_parts`, a topic that has the right number of earlier parts is not fitted again.
        """
        had = {number: earlier and earlier.children_of(number) for number in counts}
        kept = {
            number: parts
            for number, parts in had.items()
            if keeps_parts and parts and len(parts.ids) == counts[number]
        }
        due = {k: counts[x] for k, x in enumerate(whole.ids) if x in counts.keys() - kept}
        families = self._families(whole, due, earlier, deals_on=False)
        topics = []
        for place, number in enumerate(whole.ids):
            if place in due:
                H, _ = families[place]
                parts = had[number]
                topics.append(
                    Generation(H, self._ids(H, parts if parts and parts.ids[1:] else None))
                )
            else:
                topics.append(kept.get(number) or Generation(whole.H[[place]], [number]))
        return Generation(
            sp.vstack([each.H for each in topics], "csr"),
            [number for each in topics for number in each.ids],
            np.repeat(whole.ids, [len(each.ids) for each in topics]).tolist(),
        )

    def _ids(self, H: sp.csr_array, earlier: Generation | None) -> list[int]:
        ids = list(range(self.next_id, self.next_id + H.shape[0]))
        if earlier:
            new, old = SparseLines(H.T), SparseLines(earlier.H.T)
            is_least_squares = self._model.loss.is_least_squares
            ids = inherited_ids(new, old, earlier.ids, self.next_id, is_least_squares)
        self.next_id = max(self.next_id, max(ids) + 1)
        return ids

    def _families(
        self,
        parents: Generation,
        counts: dict[int, int],
        earlier: Generation | None,
        deals_on: bool,
    ) -> dict[int, tuple[sp.csr_array, list[Pile]]]:
        """The children of the parents at these places, each as large as its parent, with rows."""
        piles = parents.piles or []
        families = {}
        for place, count in counts.items():
            had = earlier and earlier.children_of(parents.ids[place])
            if piles[place].rows:
                families[place] = Family(
                    piles[place], count, had.H if had and had.ids[1:] else None
                )
        bundles = self._fitted(families, deals_on)
        found = {}
        for place, count in counts.items():
            if place not in bundles:  # a parent that leads no row is its own first child
                H = parents.H[[place]]
                H.resize(count, H.shape[1])
                found[place] = H, [piles[place]] * count
                continue
            bundle = bundles[place]
            H = lines_in(bundle, "centres")
            sizes = sizes_of(SparseLines(sp.vstack([H, parents.H[[place]]]).T).T, self._settings)
            scales = sizes[-1] / np.where(sizes[:-1] > 0, sizes[:-1], 1)
            H.data *= np.repeat(scales, np.diff(H.indptr))
            found[place] = H, piles_of([bundle], bundle.read("sizes")) if deals_on else []
        return found

    def _fitted(self, families: dict[int, Family], deals_on: bool) -> dict[int, Bundle]:
        if not families:
            return {}
        step = next(self._steps)
        notes = {
            place: self._shelf.location / f"family-{step}-{place}-{family.count}.json"
            for place, family in families.items()
        }
        bundles = {place: bundle for place in notes if (bundle := self._noted(notes[place]))}
        if bundles:
            log.info("Resuming with %d of %d families fitted.", len(bundles), len(families))
        # The largest go first, so that none is left for the end.
        due = sorted(families.keys() - bundles, key=lambda place: -families[place].pile.entries)
        budget = self._workers.task_budget(self._crew.memory_limit)
        fit = FamilyFit(self._model, self._is_dense, self._shelf, budget, self._signals, deals_on)
        with (
            phase("fit families", self._progress),
            closing(self._workers.map(fit, [families[k] for k in due], name="family")) as fitted,
        ):
            for place, bundle in zip(due, fitted, strict=True):
                flush((self._shelf.location / bundle.name).folder)
                notes[place].write([json.dumps([bundle.name, bundle.footer_span]).encode()])
                bundles[place] = bundle
        return bundles

    def _noted(self, note: Location) -> Bundle | None:
        """The family that an earlier attempt has finished, unless a crash has damaged it."""
        with suppress(ValueError, DamagedStoreError):
            if (content := note.read()) is not None:
                name, span = json.loads(bytes(content))
                bundle = Bundle(self._shelf, name, tuple(span))
                lines_in(bundle, "centres")
                return bundle
        return None


@contextmanager
def working_place(
    lasting: Location | None, resources: Resources, signals: Interruption
) -> Iterator[tuple[Location, Crew]]:
    """A place for the families, and who can work there. A `lasting` one outlives a failure."""
    with ExitStack() as stack:
        crew = stack.enter_context(Crew(resources, signals.check))
        place = lasting or Location(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="dnmf-"))
        )
        create_group(place)
        yield place, crew
        delete_all(place, crew)
