"""Making a sample's loss stand for V's, and its components a start for all of V."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Side, other_side
from dnmf._losses.loss import Loss
from dnmf._session.model import Model
from dnmf._solvers.penalty import Penalty, weights
from dnmf._starts.sample.drawing import Lines, Sample

_SMOOTHING = 0.01


def row_scales(sample: Sample, loss: Loss) -> NDArray:
    """The factor for each sampled row under which the sample's loss estimates V's."""
    if not loss.grows_with_scale:  # the rows were drawn evenly
        return np.ones(len(sample.chances))
    return sample.chances ** (-1 / loss.degree)


def penalty_on_sample(model: Model, side: Side, scale: float, share: float) -> Penalty:
    """The penalty for a sample that has this `share` of V's loss, in rows of this mean `scale`.

    The sampled side is W there, whichever it is in V.
    """
    l1_rows, l2_rows = weights(model.penalty, side)
    l1_other, l2_other = weights(model.penalty, other_side(side))
    return Penalty(
        l1_w=l1_rows * scale ** (model.loss.degree - 1),
        l2_w=l2_rows * scale ** (model.loss.degree - 2),
        l1_h=l1_other * share,
        l2_h=l2_other * share,
    )


def smoothed(H: NDArray) -> NDArray:
    """H with a little added everywhere.

    What the sample lacks by chance must not start at zero, which is slow to leave.
    """
    fill = np.outer(H.mean(axis=1) + H.mean(), H.mean(axis=0)) / H.mean()
    return H + (_SMOOTHING * fill).astype(H.dtype)


def scaled(lines: Lines, scales: NDArray) -> Lines:
    """A copy with each row multiplied by its scale."""
    scales = scales.astype(lines.dtype)
    if not sp.issparse(lines):
        return lines * scales[:, None]
    values = lines.data * np.repeat(scales, np.diff(lines.indptr))
    matrix = sp.csr_array((values, lines.indices.copy(), lines.indptr.copy()), lines.shape)
    matrix.sum_duplicates()
    return matrix
