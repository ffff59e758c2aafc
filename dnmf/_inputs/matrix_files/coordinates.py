"""Text formats with numbered entries: Matrix Market, UCI bag of words, svmlight."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._files.listing import size_of_file
from dnmf._inputs.matrix_files.assembly import (
    LONGEST_SIDE,
    Assembly,
    Locate,
    ReadOptions,
    check_size,
)

Chunks = Iterator[tuple[int, str]]
_Entries = tuple[NDArray, NDArray, NDArray]  # rows, columns, values
_Kind = tuple[type | None, str]  # the banner's field and symmetry
_BANNER = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)\s*", re.IGNORECASE
)
_FIELDS = {"real": float, "double": float, "integer": int, "unsigned-integer": int, "pattern": None}


def _is_data(line: str) -> bool:
    return bool(line.partition("%")[0].strip())


def _head(file: File, chunks: Chunks, count: int) -> tuple[list[int], Chunks]:
    """The first `count` integers, which end a line, and what follows them."""
    sizes: list[int] = []
    for number, text in chunks:
        stream = io.StringIO(text)
        for offset, line in enumerate(stream):
            words = line.partition("%")[0].split()
            if len(sizes + words) > count or not all(re.fullmatch("[0-9]{1,30}", w) for w in words):
                raise file.error(number + offset, f"expected the sizes, not {line.strip()[:60]!r}.")
            sizes += map(int, words)
            if len(sizes) == count:
                return sizes, chain([(number + offset + 1, stream.read())], chunks)
    raise file.error(None, "the file ends before its sizes. It is empty or truncated.")


def _load(text: str, dtype: np.dtype) -> NDArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a chunk of comments only
        warnings.simplefilter("error", DeprecationWarning)  # 1.5 as an index
        return np.loadtxt(io.StringIO(text), dtype, comments="%", ndmin=1)


def _records(file: File, chunks: Chunks, fields: list[Any], declared: int) -> Iterator[Any]:
    """Tables of the lines' numbers, each with a function from a record to its line."""
    dtype = np.dtype(fields)
    seen = 0
    for number, text in chunks:

        def data_lines(number: int = number, text: str = text) -> list[tuple[int, str]]:
            return [pair for pair in enumerate(text.split("\n"), number) if _is_data(pair[1])]

        try:
            table = _load(text, dtype)
        except (ValueError, DeprecationWarning):
            for at, line in data_lines():
                try:
                    _load(line, dtype)
                except (ValueError, DeprecationWarning):
                    wanted = " ".join(dtype.names or ())
                    raise file.error(at, f"expected `{wanted}`, not {line[:60]!r}.") from None
            raise file.error(number, "this line or a later one is not numbers.") from None
        if seen + len(table) > declared:
            at = data_lines()[declared - seen][0]
            raise file.error(at, f"more entries than the {declared:,} that the file declares.")
        seen += len(table)
        yield table, lambda index, lines=data_lines: lines()[index][0]
    if seen < declared:
        raise file.error(None, f"{seen:,} of {declared:,} entries. The file is truncated.")


def _read_entries(
    file: File, chunks: Chunks, field: type | None, symmetry: str, out: Assembly
) -> tuple[int, int]:
    (n, m, count), chunks = _head(file, chunks, 3)
    check_size(file, (n, m), count)
    _check_square(file, symmetry, n, m)
    fields = [("row", np.int64), ("column", np.int64)] + [("value", float)] * bool(field)
    for table, line_of in _records(file, chunks, fields, count):
        i = table["row"]
        j = table["column"]
        outside = (i < 1) | (i > n) | (j < 1) | (j > m)
        if outside.any():
            at = int(np.argmax(outside))
            raise file.error(
                line_of(at), f"({i[at]}, {j[at]}) is outside {n} × {m}. Indices start at 1."
            )
        values = table["value"] if field else np.ones(len(i))
        _add(file, out, (i, j, values), (field, symmetry), line_of)
    return n, m


def _read_array(
    file: File, chunks: Chunks, field: type | None, symmetry: str, out: Assembly
) -> tuple[int, int]:
    """Read values that run down the columns. A symmetric matrix lists only its lower triangle."""
    (n, m), chunks = _head(file, chunks, 2)
    _check_square(file, symmetry, n, m)
    count = n * m if symmetry == "general" else n * (n + 1) // 2
    seen = 0
    check_size(file, (n, m), count)
    for table, line_of in _records(file, chunks, [("value", float)], count):
        position = seen + np.arange(len(table))
        seen += len(table)
        j, i = np.divmod(position, n)
        if symmetry != "general":
            from_end = count - 1 - position  # counted backwards, the columns have lengths 1, 2, …
            longer = ((np.sqrt(8.0 * from_end + 1) - 1) // 2).astype(np.int64)
            j = n - 1 - longer
            i = n - 1 - (from_end - longer * (longer + 1) // 2)
        # This layout lists every zero, and only ratings need them stored.
        kept = np.flatnonzero((table["value"] != 0) | (out.allowed.missing == "absent"))
        entries = i[kept] + 1, j[kept] + 1, table["value"][kept]
        _add(file, out, entries, (field, symmetry), lambda at, f=line_of, k=kept: f(k[at]))
    return n, m


def _check_square(file: File, symmetry: str, n: int, m: int) -> None:
    if symmetry != "general" and n != m:
        raise file.error(None, f"a symmetric matrix must be square, not {n} × {m}.")


def _add(file: File, out: Assembly, entries: _Entries, kind: _Kind, line_of: Locate) -> None:
    i, j, values = entries
    field, symmetry = kind
    out.check(file, values, line_of, lambda at: f"row {i[at]}, column {j[at]}")
    if field is not float:
        inexact = (values != np.floor(values)) | (abs(values) > 2**53)
        if inexact.any():
            at = int(np.argmax(inexact))
            raise file.error(line_of(at), f"{values[at]:g} is not an integer, as declared.")
        values = values.astype(np.int64)
    out.add_entries(i - 1, j - 1, values)
    if symmetry != "general":
        out.add_entries(j[i != j] - 1, i[i != j] - 1, values[i != j])


def market_entries(file: File, out: Assembly) -> tuple[int, int]:
    chunks = file.chunks()
    number, text = next(chunks, (1, ""))
    banner = _BANNER.fullmatch(text.lstrip().partition("\n")[0])
    if not banner:
        raise file.error(1, "expected `%%MatrixMarket matrix coordinate|array <field> <symmetry>`.")
    layout, field, symmetry = (word.lower() for word in banner.groups())
    if field not in _FIELDS or symmetry not in ("general", "symmetric", "hermitian"):
        raise file.error(1, f"a {field} {symmetry} matrix cannot be real and non-negative.")
    read = _read_entries if layout == "coordinate" else _read_array
    return read(file, chain([(number, text)], chunks), _FIELDS[field], symmetry, out)


def read_market(file: File, out: Assembly, options: ReadOptions) -> None:
    out.finish(market_entries(file, out))


def add_names(file: File, names: list[str], axis: int, shape: Any, out: Assembly) -> None:
    if len(names) != shape[axis]:
        raise file.error(None, f"{len(names):,} names, where the matrix needs {shape[axis]:,}.")
    out.add_names(axis, names)


def read_uci(file: File, out: Assembly, options: ReadOptions) -> None:
    """Read a UCI bag of words. Terms come from `vocab.NAME.txt`, if that lies beside it."""
    shape = _read_entries(file, file.chunks(), int, "general", out)
    folder, slash, name = file.path.rpartition("/")
    vocabulary = name.replace("docword", "vocab", 1)
    for candidate in {vocabulary, vocabulary.removesuffix(".gz")} - {
        name,
        name.removesuffix(".gz"),
    }:
        terms = replace(file, path=folder + slash + candidate)
        if _exists(terms):
            add_names(
                terms, [each.strip() for each in terms.lines() if each.strip()], 1, shape, out
            )
            break
    out.finish(shape)


def _exists(file: File) -> bool:
    with suppress(InputError):  # a server may forbid what it does not have
        return size_of_file(file) is not None
    return False


def read_svmlight(file: File, out: Assembly, options: ReadOptions) -> None:
    """Read svmlight without its labels. Features count from 1 unless one of them is 0."""
    n = 0
    lowest = 1
    highest = -1
    count = 0
    for number, text in file.chunks():
        numbers = []
        features = []
        for at, line in enumerate(text.split("\n"), number):
            if words := line.partition("#")[0].split():
                numbers.append(at)
                features.append(_features(file, at, words))
        lengths = [len(each) for each in features]
        columns, values = np.concatenate([np.empty((0, 2)), *features]).T
        lines = np.repeat(np.array(numbers, int), lengths)
        out.check(file, values, lines.item, lambda at, j=columns: f"feature {j[at]:.0f}")
        out.add_entries(np.repeat(n + np.arange(len(lengths)), lengths), columns, values)
        n = n + len(lengths)
        count = count + len(values)
        lowest = columns.min(initial=lowest)
        highest = columns.max(initial=highest)
    base = int(lowest) if options.index_base is None else options.index_base
    if isinstance(base, str) or base > lowest:
        raise InputError(f"{file} has a feature {lowest:.0f}, so index_base cannot be {base!r}.")
    shape = n, int(highest) + 1 - base
    check_size(file, shape, count)
    out.finish(shape, (lambda rows: rows, lambda columns: columns - base))


def _features(file: File, line: int, words: list[str]) -> NDArray:
    label = [] if ":" in words[0] else words[0].split(",")
    pairs = [word.split(":") for word in words[bool(label) :] if not word.startswith("qid:")]
    try:
        np.array(label, float)
        if all(len(p) == 2 and p[0].isdecimal() and int(p[0]) < LONGEST_SIDE for p in pairs):
            return np.array(pairs, float).reshape(-1, 2)
    except ValueError:
        pass
    raise file.error(line, f"expected `label index:value …`, not {' '.join(words)[:60]!r}.")
