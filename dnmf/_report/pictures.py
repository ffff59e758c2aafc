"""Components that are better seen than read: images, and curves such as spectra."""

import base64
import math
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.factors import slabs
from dnmf._matrix.leaders import names_of
from dnmf._report.records import Curves, Images, ReportOptions, shortened
from dnmf._results.record import Factorization
from dnmf._store.lazy import in_memory
from dnmf._types import Array

_LONGEST_SIDE = 128
_MOST_PIXELS = 3_000_000  # of all components together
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
    longest = min(_LONGEST_SIDE, math.isqrt(_MOST_PIXELS // X.shape[1]) + 1)
    step = math.ceil(max(shape) / longest)
    kept = np.ix_(*(range(0, side, step) for side in shape))
    numbers = np.ravel_multi_index(kept, shape, order=order)
    pixels = in_memory(X[numbers.ravel()])
    grays = _as_levels(pixels, 255).astype(np.uint8).T.reshape(-1, *numbers.shape)
    return Images(along, list(map(int, shape)), is_guessed, list(map(_as_png, grays)))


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
