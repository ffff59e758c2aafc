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
_LEAST_COSINE = 0.005  # of a neighbour
MOST_ON_A_MAP = 2000  # topics; the time to place them grows with the square of their number
_ATTRACTING = 8  # neighbours of each topic
# The steps, and the strength of the attraction in them. It first sorts the topics into families.
# At its true strength a family's dots would hide each other.
_PHASES = (100, 8.0), (250, 0.6)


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
        """A point in the unit square for each topic, by t-SNE (van der Maaten and Hinton 2008).

        Topics are all about equally far apart, so no plane can show their distances. It can show
        who is nearest, so a neighbour attracts by its rank.
        """
        r = len(self.cosines)
        if r < 3:
            return np.column_stack([np.arange(1, r + 1) / (r + 1), np.full(r, 0.5)])
        nearest = np.argsort(-self.cosines, axis=1, kind="stable")[:, :_ATTRACTING]
        affinities = np.zeros((r, r), np.float32)
        np.put_along_axis(
            affinities, nearest, 1 / np.arange(1, nearest.shape[1] + 1) ** 1.5, axis=1
        )
        affinities = np.where(self.cosines >= _LEAST_COSINE, affinities + affinities.T, 0)
        points = _embedded(affinities / (affinities.sum() or 1)).astype(float)
        points -= points.min(axis=0)
        return points / points.max(axis=0)

    def true_neighbours(self, places: NDArray) -> float | None:
        """The share of the topics whose nearest point on the map is one of their neighbours."""
        distances = np.square(places[:, None] - places).sum(axis=2) + 9 * np.eye(len(places))
        are_true = [
            nearest in dict(listed)
            for topic, nearest in enumerate(distances.argmin(axis=1).tolist())
            if (listed := self.neighbours(topic))
        ]
        return rounded(float(np.mean(are_true))) if are_true else None


def _normalized(gram: NDArray) -> NDArray:
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
    lengths[lengths < 1e-6] = np.inf
    cosines = np.clip(gram / np.outer(lengths, lengths), 0, 1)
    np.fill_diagonal(cosines, 0)
    return cosines


def _embedded(affinities: NDArray) -> NDArray:
    """Gradient descent with momentum on t-SNE's divergence, from points that are close together."""
    from scipy.spatial.distance import cdist

    r = len(affinities)
    points = np.random.default_rng(0).normal(0, 1e-2, (r, 2)).astype(np.float32)
    pairs = np.nonzero(affinities)
    move = np.zeros_like(points)
    for count, strength in _PHASES:
        for _ in range(count):
            closeness = cdist(points, points, "sqeuclidean").astype(np.float32)
            np.reciprocal(closeness + 1, out=closeness)
            attraction = strength * affinities[pairs] * closeness[pairs]
            forces = closeness * (closeness / (r - closeness.sum()))
            forces[pairs] += attraction
            gradient = forces.sum(axis=1, keepdims=True) * points - forces @ points
            move = 0.8 * move - r / max(strength, 1) * gradient
            points += move
    return points
