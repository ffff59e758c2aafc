"""What `prepare` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from dnmf._api.prepare.applying import weighted
from dnmf._api.prepare.fitting import fit_step, needs_a_pass
from dnmf._api.prepare.recipe import drops_columns
from dnmf._api.prepare.stacking import OpenParts
from dnmf._engine.resources import Resources
from dnmf._errors import ChangedMatrixError, UnseenStoreError
from dnmf._matrix.source import Source
from dnmf._sources.readers import LazySource, unseen_temporary_store
from dnmf._store.preparation import Preparation
from dnmf._types import Json, Names


class Prepared(LazySource):
    """A matrix that is chosen and weighted as it is read. `dnmf.prepare` makes these.

    If its statistics need a pass over a store, the first call that reads it makes that pass, on its
    own cluster. Asking for `shape` or `column_names` makes it too. Showing the matrix does not.
    """

    ndim = 2

    def __init__(
        self,
        raw: Source,
        recipe: Json,
        candidates: NDArray | None,
        parts: OpenParts,
        resources: Resources,
        again: Callable[[Any], "Prepared"] | None,
    ) -> None:
        self._again = again  # prepares another V alike, if this one is of a corpus that grows
        self._raw = raw  # with the chosen rows, and all columns
        self._recipe = recipe
        self._candidates = candidates
        self._parts = parts
        self._source: Source | None = None
        has_resources = resources.client is not None or resources.memory_limit is not None
        is_in_memory = all(source.matrix.layout.in_memory for source in parts.sources)
        if is_in_memory and resources.client is None:
            self._fit(replace(resources, is_local=True))
        elif has_resources or not needs_a_pass(raw, recipe):
            self._fit(resources)

    def _fit(self, resources: Resources) -> Source:
        if self._source is None:
            raw = self._raw
            with self._advising_convert():
                step, entries = fit_step(raw, self._recipe, self._candidates, resources)
                source = weighted(raw, step.recipe, step.columns, step.scales, resources, entries)
            earlier = raw.preparation or Preparation((), raw.vocabulary)
            preparation = replace(earlier, steps=(*earlier.steps, step))
            self._source = source.as_prepared(preparation)
        return self._source

    @contextmanager
    def opened(self, resources: Resources) -> Iterator[Source]:
        try:
            self._raw.matrix.check_unchanged()
        except ChangedMatrixError:
            raise ChangedMatrixError(
                "V has been replaced or changed since it was prepared. Call prepare again."
            ) from None
        with self._advising_convert():
            yield self._fit(resources)

    def with_parts(self, change: Callable[[object], object]) -> "Prepared":
        return self._again(list(map(change, self._parts.given))) if self._again else self

    @contextmanager
    def opened_raw(self) -> Iterator[Source]:
        """The counts behind this matrix, with all their columns."""
        (inner, *others) = self._parts.given
        with self._advising_convert():
            if isinstance(inner, Prepared) and not others:
                with inner.opened_raw() as raw:
                    yield raw
            else:
                yield self._raw

    @contextmanager
    def _advising_convert(self) -> Iterator[None]:
        try:
            yield
        except UnseenStoreError:
            if not self._parts.files:
                raise
            raise unseen_temporary_store(self._parts.files[0], "convert") from None

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self._raw.shape
        if drops_columns(self._recipe):
            return self._fit(Resources()).shape
        return n, m if self._candidates is None else len(self._candidates)

    @property
    def row_names(self) -> Names:
        return self._raw.row_names

    @property
    def column_names(self) -> Names:
        return self._fit(Resources()).column_names

    def _facts(self) -> dict[str, str]:
        """What there is to show without reading V."""
        sources = self._parts.sources
        n, m = self._raw.shape
        if self._source or not drops_columns(self._recipe):
            width = f"{self.shape[1]:,}"
        else:
            width = f"at most {min(self._recipe.get('max_features', m), m):,}"
        given = f"{sum(source.shape[0] for source in sources):,} × {m:,}"
        kind = "sparse" if self._raw.matrix.layout.sparse else "dense"
        settings = {name: str(value) for name, value in self._recipe.items() if value is not False}
        return {
            "shape": f"{n:,} × {width}",
            "from": f"{given}, {kind}" + f", in {len(sources)} matrices" * (len(sources) > 1),
            **settings,
        }

    def __repr__(self) -> str:
        facts = self._facts()
        head = f"{facts.pop('shape')} from {facts.pop('from')}"
        return f"<dnmf prepared matrix, {head}; {', '.join(map('='.join, facts.items()))}>"

    def _repr_html_(self) -> str:
        from dnmf._display.pages import prepared_card

        columns = self._source.column_names if self._source else None
        return prepared_card(self._facts(), {"rows": self.row_names, "columns": columns})
