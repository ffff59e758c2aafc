"""Components that are better seen than read: images, and curves such as spectra."""

import base64
import math
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._factors import Layers, Sums
from dnmf._matrix.factors import rows_at, slabs
from dnmf._matrix.leaders import leaders, names_of
from dnmf._matrix.observed_block import plain_values
from dnmf._report.records import Curves, Images, Pictures, ReportOptions, shortened
from dnmf._requests import BlockInputs, BlockStep
from dnmf._results.record import Factorization
from dnmf._store.lazy import in_memory
from dnmf._topics.fitted_matrix import FittedMatrix
from dnmf._types import Array

_LONGEST_SIDE = 128
_MOST_PIXELS = 3_000_000  # of all components together
_LEADING_IMAGES = 8  # of each component
_LEAST_SIDE = 4
_MOST_ASPECT = 3
_JUDGED_COMPONENTS = 32
_MOST_JUDGED_LINES = 1 << 20
_MOST_LOADED_ENTRIES = 1 << 23  # of a stored factor, to see whether it makes curves
_CLEAR_EXCESS = 0.15  # of correlation
_SMOOTH = 0.5  # the correlation of neighbouring entries
_LEAST_POINTS = 12
_MOST_POINTS = 200


def _factors(result: Factorization) -> dict[str, Array]:
    """Both factors, tall, by the lines of V that they run along."""
    return {"columns": result.H.T, "rows": result.W}


def images_of(result: Factorization, options: ReportOptions, may_guess: bool) -> Images | None:
    """Images of the given shape, or of a cube's, or of one that a factor clearly has."""
    factors = _factors(result)
    shape = list(options.image_shape) if options.image_shape else None
    folded = result.labels[0] and result.labels[0].about.get("image_shape")
    if folded and shape in (None, folded):
        return _images("rows", factors["rows"], folded, "C", is_guessed=False)
    for along, X in factors.items():
        if shape and len(X) == math.prod(shape):
            return _images(along, X, shape, options.image_order, is_guessed=False)
        if not shape and may_guess and (run := _guessed_run(X)):
            guess = [len(X) // run, run] if options.image_order == "C" else [run, len(X) // run]
            return _images(along, X, guess, options.image_order, is_guessed=True)
    if shape:
        raise InputError(
            f"An image of shape {shape[0]} × {shape[1]} matches neither V's {len(result.W):,} rows "
            f"nor its {result.H.shape[1]:,} columns. Check image_shape (--image-shape)."
        )
    return None


def _standardized(X: Array) -> NDArray | None:
    if len(X) > _MOST_JUDGED_LINES:
        return None
    X = np.concatenate([rows[:, :_JUDGED_COMPONENTS].astype(float) for _, rows in slabs(X)])
    X = X[:, X.min(axis=0) < X.max(axis=0)]
    return (X - X.mean(axis=0)) / X.std(axis=0) if X.size else None


def _correlation(X: NDArray, lag: int) -> float:
    return float((X[:-lag] * X[lag:]).mean())


def _guessed_run(factor: Array) -> int | None:
    """Guess the length of an image's lines, by where the pixel below resembles a pixel most."""
    count = len(factor)
    shortest = max(math.ceil(math.sqrt(count / _MOST_ASPECT)), _LEAST_SIDE)
    runs = [run for run in range(shortest, count // shortest + 1) if count % run == 0]
    if not runs or (X := _standardized(factor)) is None:
        return None
    # A few entries correlate by chance.
    least = _CLEAR_EXCESS + 3 / math.sqrt(X.size)
    excess = {run: _correlation(X, run) - max(_correlation(X, run // 2), 0) for run in runs}
    best = max(excess, key=lambda run: excess[run])
    return best if min(excess[best], _correlation(X, 1)) > least else None


def _images(along: str, X: Array, shape: list[int], order: Any, is_guessed: bool) -> Images:
    numbers = _pixels_for(X.shape[1], shape, order)
    pngs = _as_pngs(in_memory(X[numbers.ravel()]), numbers.shape)
    return Images(along, list(map(int, shape)), order, is_guessed, pngs)


def _pixels_for(count: int, shape: list[int], order: Any) -> NDArray:
    """The numbers of the pixels that a page has room for in so many images, as a grid."""
    longest = min(_LONGEST_SIDE, math.isqrt(_MOST_PIXELS // max(count, 1)) + 1)
    step = math.ceil(max(shape) / longest)
    kept = np.ix_(*(range(0, side, step) for side in shape))
    return np.ravel_multi_index(kept, shape, order=order)


def _as_pngs(pixels: NDArray, shape: tuple[int, ...]) -> list[str]:
    """An image for each column."""
    return list(map(_as_png, _as_levels(pixels, 255).astype(np.uint8).T.reshape(-1, *shape)))


@dataclass(frozen=True)
class TakeEntries(BlockStep):
    """Copies V's entries where these rows and columns cross."""

    rows: NDArray
    columns: NDArray

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        place = inputs.block.place
        values = plain_values(inputs.block)
        lines, across = (self.columns, self.rows) if place.transposed else (self.rows, self.columns)
        own = np.flatnonzero((place.first <= lines) & (lines < place.first + values.shape[0]))
        taken = values[lines[own] - place.first][:, across]
        taken = taken.toarray() if sp.issparse(taken) else taken
        where = (slice(None), own) if place.transposed else own
        return {"parts": [(where, taken.T if place.transposed else taken)]}

    def entries(self, sums: Sums) -> NDArray:
        entries = np.zeros((len(self.rows), len(self.columns)), np.float32)
        for where, part in sums["parts"]:
            entries[where] = part
        return np.maximum(np.nan_to_num(entries, posinf=0), 0)


class LeadingImages:
    """The rows or columns of V that lead each component, where each of them is an image."""

    def __init__(self, result: Factorization, images: Images, leading_rows: list[NDArray]) -> None:
        """`leading_rows` has the heaviest rows of each component, by their numbers in W."""
        self._result = result
        self._are_rows = images.along == "columns"
        leading = leading_rows
        if not self._are_rows:
            leading = [columns for columns, _ in leaders(result.H.T, _LEADING_IMAGES)]
        self._of_topics = [own[:_LEADING_IMAGES].tolist() for own in leading]
        self._lines = np.unique(np.concatenate(self._of_topics)).astype(np.int64)
        self._pixels = _pixels_for(len(self._lines), images.shape, images.order)
        self._rows: NDArray = self._lines if self._are_rows else self._pixels.ravel()
        self._columns: NDArray = self._pixels.ravel() if self._are_rows else self._lines

    def step_for(self, V: FittedMatrix) -> TakeEntries | None:
        """What copies their pixels from V. None if V lacks some."""
        rows, columns = V.places_of(self._rows), V.columns[self._columns]
        return TakeEntries(rows, columns) if (rows >= 0).all() and (columns >= 0).all() else None

    def pictures(self, entries: NDArray | None = None) -> Pictures:
        """Without V's entries, they are drawn as the factors give them."""
        result = self._result
        are_fitted = entries is None
        if entries is None:
            entries = rows_at(result.W, self._rows) @ rows_at(result.H.T, self._columns).T
        pngs = _as_pngs(entries.T if self._are_rows else entries, self._pixels.shape)
        names = result.row_names if self._are_rows else result.column_names
        (called,) = names_of([self._lines], names)
        lines = self._lines.tolist()
        return Pictures(
            self._of_topics,
            dict(zip(lines, map(shortened, called), strict=True)),
            dict(zip(lines, pngs, strict=True)),
            are_fitted,
        )


def _as_levels(X: NDArray, top: int) -> NDArray:
    """Each column as whole numbers, with its own maximum at `top`."""
    highest = X.max(axis=0)
    return np.rint(top * (X / np.where(highest > 0, highest, 1)))


def _as_png(gray: NDArray) -> str:
    """An 8-bit gray image, in base 64."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    height, width = gray.shape
    header = struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    lines = np.pad(gray, ((0, 0), (1, 0)))  # each begins with its filter, which is none
    chunks = (
        chunk(b"IHDR", header),
        chunk(b"IDAT", zlib.compress(lines.tobytes())),
        chunk(b"IEND", b""),
    )
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(chunks)).decode()


def curves_of(result: Factorization, images: Images | None) -> list[Curves]:
    """The components along V's columns or rows, where neighbouring entries are alike."""
    names = {"columns": result.column_names, "rows": result.row_names}
    found = []
    for along, X in _factors(result).items():
        if (images and images.along == along) or len(X) < _LEAST_POINTS:
            continue
        if not isinstance(X, np.ndarray) and math.prod(X.shape) <= _MOST_LOADED_ENTRIES:
            X = in_memory(X)
        judged = _standardized(X) if isinstance(X, np.ndarray) else None
        if judged is None or _correlation(judged, 1) < _SMOOTH:
            continue
        starts = np.linspace(0, len(X), min(len(X), _MOST_POINTS), endpoint=False).astype(int)
        levels = _as_levels(np.maximum.reduceat(X, starts), 100)  # so that no peak is lost
        (labels,) = names_of([starts], names[along])
        found.append(Curves(along, list(map(shortened, labels)), levels.T.astype(int).tolist()))
    return found
