"""The one place where input files are opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from dnmf._errors import InputError, LastingStorageError, MissingExtraError, UnclearFileError, warn
from dnmf._files import encodings
from dnmf._store.credentials import redact
from dnmf._store.paths import Options, filesystem, is_url
from dnmf._store.remote_files import RemoteFile
from dnmf._store.retries import is_permanent, retried, root_cause

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

T = TypeVar("T")

LONGEST_RECORD = 64_000_000  # characters
_READ_BYTES = 1 << 20
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, gzip.BadGzipFile
_ZSTD_FRAME = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # or a skippable one
_ZSTD_LONGEST_WINDOW = 31  # as a power of 2; `zstd --long=31` writes it
_ZIP = b"PK\x03\x04"
_ZIP_METHODS = {
    getattr(zipfile, f"ZIP_{name}", None)
    for name in ("STORED", "DEFLATED", "BZIP2", "LZMA", "ZSTANDARD")
}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True, repr=False)
class File:
    """An input file, on a disk or behind a URL. It prints without credentials."""

    path: str
    options: Options = None
    encoding: str | None = None
    on_read: Callable[[int], None] = lambda count: None  # stored bytes, for a progress bar
    detected: dict[str, str] = field(default_factory=dict)  # by path, and shared by all copies
    opener: Callable[[], Any] | None = None  # of its bytes, if they are in an archive or in memory

    def __post_init__(self) -> None:
        try:
            b"".decode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8 or cp1252.") from None

    def __repr__(self) -> str:
        return redact(self.path, self.options)

    def uncounted(self) -> "File":
        """The same file, but reading it does not count as progress."""
        return replace(self, on_read=lambda count: None)

    def by_name(self) -> "File":
        """The same file for messages, without what could not be sent to a worker."""
        return File(self.path, self.options, self.encoding)

    def is_compressed(self) -> bool:
        with self.stored() as stored:
            magic = stored.read(10)
        return magic.startswith(_ZIP) or _decompressor(magic) is not None

    def error(
        self, line: int | None, problem: str, setting: str | None = None, value: str | None = None
    ) -> InputError:
        """An error at a line of this file. `setting` is the one of `convert` that may mend it."""
        place = str(self) if line is None else f"{self}, line {line}"
        if setting:
            return UnclearFileError(f"{place}: {problem}", setting, value)
        return InputError(f"{place}: {problem}")

    def system(self, retries_itself: bool = False) -> tuple[Any, str]:
        """The file system, and the path in it."""
        try:
            return filesystem(self.path, self.options, retries_itself=retries_itself)
        except (ImportError, ValueError, TypeError) as error:
            raise self.error(
                None, f"cannot be opened: {redact(str(error), self.options)}"
            ) from None

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MissingExtraError, LastingStorageError):
            raise
        except _DAMAGE as e:
            raise self.error(
                None, f"the file is truncated or damaged ({e}). Copy it again."
            ) from None
        except Exception as error:
            error = root_cause(error)  # type: ignore[assignment]
            if isinstance(error, FileNotFoundError):
                raise InputError(f"{self} does not exist. Check the path.") from None
            # The decompressors report bad data as a bare OSError, without a number.
            is_damage = type(error) is OSError and error.errno is None
            is_final = is_permanent(error) or is_damage
            message = f"Cannot read {self}: {redact(str(error), self.options)}"
            raise (InputError if is_final else OSError)(message) from None

    def ask(self, request: Callable[[Any, str], T]) -> T:
        """Put a request to the file system about this path, again if a fault may pass."""
        attempt = partial(request, *self.system())
        with self.reporting():
            return retried(attempt, f"Reading {self}") if is_url(self.path) else attempt()

    def child(self, name: str) -> "File":
        """A file below this folder."""
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    @contextmanager
    def stored(self) -> Iterator[Any]:
        """Open the bytes as they are stored."""
        if self.opener:
            with self.opener() as stream:
                yield stream
            return
        if not is_url(self.path):
            with self.ask(lambda system, path: system.open(path, "rb")) as stream:
                yield stream
            return
        self.system()  # which refuses a URL that cannot be used
        with self.reporting():
            remote = RemoteFile(self.path, self.options)
        with remote, remote.reporting_failed_reads():
            yield remote

    @contextmanager
    def seekable(self, is_archive: bool = False) -> Iterator[Any]:
        """The content, to be read in any order. If it is compressed, that takes a temporary file.

        With `is_archive`, a zip file is the content itself.
        """
        with self.stored() as stored:
            magic = stored.read(10)
            stored.seek(0)
            is_zipped = magic.startswith(_ZIP) and not is_archive
            if not is_zipped and _decompressor(magic) is None:
                yield stored
                return
        with tempfile.TemporaryFile(prefix="dnmf-") as copy:
            copy.writelines(self.uncounted().pieces())
            copy.seek(0)
            yield copy

    def pieces(self) -> Iterator[bytes]:
        """The content, decompressed if its first bytes say so."""
        with self.stored() as stored, ExitStack() as stack, self.reporting():
            counted = io.BufferedReader(_ReportingStream(stored, self.on_read), _READ_BYTES)
            stream = stack.enter_context(self._decompressed(counted))
            while piece := stream.read(_READ_BYTES):
                yield piece

    def head(self) -> bytes:
        return next(self.uncounted().pieces(), b"")

    def _decompressed(self, stream: Any) -> Any:
        magic = stream.peek(10)[:10]
        if decompressor := _decompressor(magic):
            return decompressor(stream)
        if magic.startswith(_ZIP):
            archive = self.as_zip(stream)
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise self.error(None, "an archive or a workbook. Unpack it, or save it as CSV.")
            return archive.open(names[0])
        return stream

    def as_zip(self, stream: Any) -> zipfile.ZipFile:
        """The archive in this file's stream, unless Python cannot unpack it."""
        archive = zipfile.ZipFile(stream)
        for entry in archive.infolist():
            if entry.flag_bits & 1:
                raise self.error(None, "the archive is encrypted. Unpack it first.")
            if entry.compress_type not in _ZIP_METHODS:
                method = zipfile.compressor_names.get(entry.compress_type, "an unknown method")  # type: ignore[attr-defined]
                raise self.error(
                    None,
                    f"the archive is compressed by {method}, which Python lacks. Unpack it first.",
                )
        return archive

    def whole_text(self) -> str:
        """The text of a file that is one document."""
        parts = []
        length = 0
        for _, text in self.chunks():
            parts.append(text)
            length += len(text)
            if length > LONGEST_RECORD:
                hint = " If each line is a document, pass format='lines' (--format lines)."
                raise self.error(None, too_long() + hint)
        return "".join(parts)

    def chunks(self) -> Iterator[tuple[int, str]]:
        """Give the text, some whole lines at a time, with the number of the first line."""
        line = 1
        rest = ""
        for text in self.texts():
            whole, newline, tail = text.rpartition("\n")
            if len(rest) + len(text.partition("\n")[0]) > LONGEST_RECORD:
                raise self.error(line, too_long())
            if newline:
                yield line, rest + whole + newline
                line = line + text.count("\n")
                rest = ""
            rest += tail
        if rest := rest.removesuffix("\x1a"):  # the end-of-file mark of DOS
            yield line, rest + "\n"

    def lines(self) -> Iterator[str]:
        for _, text in self.chunks():
            yield from io.StringIO(text, newline="\n")

    def texts(self) -> Iterator[str]:
        """The text in pieces of any length, with every line end as "\\n"."""
        decoder = None
        name = ""
        line = 1
        is_ascii = True
        pieces = self.pieces()
        while True:
            piece = next(pieces, b"")
            if decoder is None:
                self.refuse_if_no_text(piece)
                name = self.encoding_of(piece)
                decoder = _decoder(name)
            if is_ascii and not (is_ascii := piece.isascii()) and not self.encoding:
                name = self._legacy_encoding(piece) if name == "utf-8" else name
                if name in self.detected.values():
                    had_return = decoder.getstate()[1] & 1
                    decoder = _decoder(name)
                    decoder.setstate((b"", had_return))
            try:
                text = decoder.decode(piece, final=not piece)
            except UnicodeDecodeError as error:
                before = error.object[: error.start]
                raise self.error(
                    line + (before.count(b"\n") or before.count(b"\r")),
                    f"the byte {error.object[error.start]:#04x} is not valid {name}. Name the "
                    "encoding, such as encoding='cp1252' (--encoding cp1252) for Windows-1252."
                    if piece
                    else "the file ends in the middle of a character, so it is truncated, or it "
                    f"is not {name}: name its encoding with encoding= (--encoding).",
                    setting="encoding",
                    value="'cp1252'",
                ) from None
            if "\0" in text:
                raise self.error(
                    line + text.count("\n", 0, text.index("\0")),
                    "a NUL character. Unpack an archive; for text, pass encoding= (--encoding).",
                    setting="encoding",
                )
            line += text.count("\n")
            yield text
            if not piece:
                return

    def refuse_if_no_text(self, head: bytes) -> None:
        """Refuse by name what people take for text, or for a table."""
        if head.lstrip().startswith(b"%PDF-"):
            raise self.error(None, "a PDF. Extract its text first, as pdftotext does.")
        if head.startswith(b"SQLite format 3\0"):
            raise self.error(
                None,
                "an SQLite database. Give the rows of a query instead, such as "
                '`connection.execute("select id, body from notes")`, or export a table with '
                "`sqlite3 -header -csv`.",
            )
        if head.startswith(b"DUCK", 8) and b"\0" in head[:20]:
            raise self.error(None, "a DuckDB database. Export a table with COPY … TO 'a.parquet'.")

    def _legacy_encoding(self, piece: bytes) -> str:
        """A file's code page, or else UTF-8, going by its first piece that is not plain ASCII."""
        with suppress(UnicodeDecodeError):
            codecs.utf_8_decode(piece, "strict", len(piece) < _READ_BYTES)
            return "utf-8"
        if self.path not in self.detected and b"\0" not in piece:
            found = encodings.likeliest(self.uncounted().pieces())
            if len(found) > 1:
                raise self.error(
                    None,
                    f"not UTF-8, and it could be {' or '.join(found)}. "
                    "Say which with encoding= (--encoding).",
                    setting="encoding",
                )
            if found and found[0] not in self.detected.values():
                warn(
                    f"{self} is not UTF-8, and is read as {found[0]}. If its letters come out "
                    "wrong, pass encoding= (--encoding) to convert or vectorize."
                )
            self.detected.update(dict.fromkeys([self.path], *found) if found else {})
        return self.detected.get(self.path, "utf-8")

    def encoding_of(self, head: bytes) -> str:
        """The encoding by a byte-order mark, by the user's word, or by the NULs of UTF-16."""
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        even = head[:4096:2].count(0)
        odd = head[1:4096:2].count(0)
        quarter = min(len(head), 4096) / 4
        if self.encoding is None and max(even, odd) > quarter > 10 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        return self.encoding or "utf-8"


def _decompressor(magic: bytes) -> Callable[[Any], Any] | None:
    """What opens a stream that begins with these bytes, if it is compressed."""
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open
    if magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        return bz2.open
    if magic.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    if _ZSTD_FRAME.match(magic):
        options: Any = {zstd.DecompressionParameter.window_log_max: _ZSTD_LONGEST_WINDOW}
        return partial(zstd.open, options=options)
    return None


def _decoder(name: str) -> io.IncrementalNewlineDecoder:
    return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(name)(), True)


def too_long() -> str:
    return f"a record is longer than the limit of {LONGEST_RECORD:,} characters. Split it."


class _ReportingStream(io.RawIOBase):
    """A stream that reports how many bytes are read from it."""

    def __init__(self, stream: Any, on_read: Callable[[int], None]) -> None:
        self._stream = stream
        self._on_read = on_read

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self._on_read(len(data))
        return len(data)
