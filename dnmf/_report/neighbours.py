"""Which topics are near each other, and a map of them. Both need only HHᵀ."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.mostly_zero import exact_gram
from dnmf._matrix.factors import slabs
from dnmf._report.records import rounded
from dnmf._types import Array, Json

_NEIGHBOURS = 5  # that are listed
_LINKS = 3  # from each topic, along which the map measures distances
_LEAST_COSINE = 0.005  # of a neighbour
_SHORTEST_LINK = 0.4  # so that equal topics do not hide each other
_MOST_STEPS = 200
_MOST_PAIRS = 60_000_000  # over all steps


@dataclass(frozen=True)
class Similarities:
    """Between the rows of H. A row's own are zero."""

    cosines: NDArray
    correlations: NDArray  # which, unlike cosines, are not high for any two spectra or faces

    @classmethod
    def of(cls, H: Array, sizes: NDArray, settings: Json) -> Self:
        """Compare these topics. Under KL each term is scaled down, or common terms would decide."""
        r, m = H.shape
        gram = np.zeros((r, r))
        sums = np.zeros(r)
        for _, slab in slabs(H.T):
            slab = slab / np.where(sizes > 0, sizes, 1)
            if settings.get("loss") == "kl":
                slab /= np.sqrt(np.maximum(slab.mean(axis=1, keepdims=True), 1e-300))
            gram += exact_gram(slab)
            sums += slab.sum(axis=0)
        return cls(_normalized(gram), _normalized(gram - np.outer(sums, sums) / m))

    def neighbours(self, topic: int) -> list[tuple[int, float | None]]:
        """The places of the nearest topics, with their cosines."""
        cosines = self.cosines[topic]
        nearest = np.argsort(-cosines, kind="stable")[:_NEIGHBOURS].tolist()
        return [(at, rounded(cosines[at])) for at in nearest if cosines[at] >= _LEAST_COSINE]

    def places(self) -> NDArray:
        """A point in the unit square for each topic.

        Topics are all about equally far apart, so scaling their distances would give one heap. The
        distances are therefore taken along links between nearest neighbours, as in Isomap.
        """
        r = len(self.cosines)
        if r < 3:
            return np.column_stack([np.arange(1, r + 1) / (r + 1), np.full(r, 0.5)])
        distances = _along_links(_SHORTEST_LINK + 1 - np.sqrt(self.cosines))
        points = _with_less_stress(_classical_scaling(distances), distances)
        points -= points.min(axis=0)
        return points / points.max(axis=0)


def _normalized(gram: NDArray) -> NDArray:
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
    lengths[lengths < 1e-6] = np.inf
    cosines = np.clip(gram / np.outer(lengths, lengths), 0, 1)
    np.fill_diagonal(cosines, 0)
    return cosines


def _along_links(lengths: NDArray) -> NDArray:
    """The shortest paths over each topic's shortest links, and a spanning tree that joins all."""
    from scipy.sparse import csgraph

    np.fill_diagonal(lengths, 0)
    links = csgraph.minimum_spanning_tree(lengths).toarray() > 0
    nearest = np.argsort(lengths, axis=1, kind="stable")[:, 1 : _LINKS + 1]
    np.put_along_axis(links, nearest, True, axis=1)
    return csgraph.dijkstra(csgraph.csgraph_from_dense(lengths * links), directed=False)


def _classical_scaling(distances: NDArray) -> NDArray:
    from scipy.linalg import eigh

    r = len(distances)
    products = -(distances**2) / 2
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    values, vectors = eigh(products, subset_by_index=(r - 2, r - 1), driver="evx")
    points = vectors[:, ::-1] * np.sqrt(np.maximum(values[::-1], 0))
    return points + np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts equal points


def _with_less_stress(points: NDArray, distances: NDArray) -> NDArray:
    """Stress majorization, with the weights 1 / d² that favour the distances of neighbours."""
    from scipy.spatial.distance import cdist

    inverse = np.divide(1, distances, np.zeros_like(distances), where=distances > 0)
    weights = inverse**2
    totals = weights.sum(axis=1, keepdims=True)
    for _ in range(min(_MOST_STEPS, _MOST_PAIRS // distances.size + 1)):
        pushes = inverse / np.maximum(cdist(points, points), 1e-9)
        aims = weights @ points + pushes.sum(axis=1, keepdims=True) * points - pushes @ points
        points = (points + 3 * aims / totals) / 4  # all move at once, so a whole step could swing
    return points
