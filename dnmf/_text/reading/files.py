"""The files of a corpus as blocks of documents, each by the reader of its format.

A zip or tar archive is read as a folder is.
"""

import io
import os
import tarfile
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dnmf._files.files import File
from dnmf._files.formats import text_format
from dnmf._files.listing import Listed, is_hidden, refuse_stale_files
from dnmf._text.reading import arrow_records, crawls, csv_records, json_records, markup
from dnmf._text.reading.documents import DocumentInfo, Documents, TextBlock, Texts
from dnmf._text.reading.finding import ARCHIVES, PLAIN, XML, CorpusFile, detect, members_among
from dnmf._text.reading.lines import read_lines
from dnmf._text.reading.options import TextOptions, refuse_fields

_MARK_AT = 257  # in the header of a tar's entry
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}

_SMALL_FILE = 1 << 20  # bytes, which are fetched once for both the format and the documents
_XML_ADVICE = (
    "XML, whose tags would become terms. Extract its text first: a Wikipedia dump with "
    "`wikiextractor --json`, PubMed with pubmed_parser, other XML with pandas.read_xml. "
    "format='files' (--format files) reads it as it is."
)


@contextmanager
def open_archive(file: File, kind: str) -> Iterator[list[Listed]]:
    """Give the archive's files, by name. They can be read as long as this context lasts.

    A compressed tar archive is first decompressed to a temporary file.
    """
    with file.seekable(is_archive=True) as stream:
        with file.reporting():
            entries = _of_zip(file, stream) if kind == "zip" else _of_tar(file, stream)
        if _OFFICE_MEMBERS & entries.keys():
            raise file.error(
                None, "an office file or a workbook. Save it as CSV, or extract its text first."
            )
        files = {
            name: replace(file.child(name), opener=opener)
            for name, (_, opener) in sorted(entries.items())
        }
        shown = {
            name: x for name, x in files.items() if not is_hidden(name) and "__MACOSX" not in name
        }
        refuse_stale_files(shown, archive=files)
        yield [Listed(member, name, entries[name][0]) for name, member in shown.items()]


def _of_zip(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    archive = file.as_zip(stream)
    return {
        entry.filename.removeprefix("./"): (entry.file_size, partial(archive.open, entry))
        for entry in archive.infolist()
        if not entry.is_dir()
    }


def _of_tar(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    entries: dict[str, tuple[int, Callable[[], Any]]] = {}
    try:
        while True:
            archive = tarfile.TarFile(fileobj=stream)
            entries |= {
                entry.name.removeprefix("./"): (entry.size, partial(archive.extractfile, entry))
                for entry in archive
                if entry.isfile() or entry.islnk()
            }
            if not _seek_next_archive(stream, archive.offset):
                return entries
    except tarfile.TarError as error:
        problem = f"the archive is truncated or damaged ({error}). Copy it again."
        raise file.error(None, problem) from None


def _seek_next_archive(stream: Any, end: int) -> bool:
    """Check the end of a tar archive, and tell whether another was appended to it, as by `cat`.

    Python takes a header that is cut or damaged for the end, which is truly a block of zeros.
    """
    stream.seek(end)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise tarfile.ReadError(f"no header and no end at byte {end:,}")
    while block := stream.read(tarfile.BLOCKSIZE):
        if block.startswith(b"ustar", _MARK_AT):
            stream.seek(-len(block), os.SEEK_CUR)
            return True
    return False


def _whole_file(member: CorpusFile, options: TextOptions) -> Iterator[TextBlock]:
    refuse_fields(member.file, options)
    yield Documents(Texts.of([member.file.whole_text()]), DocumentInfo([member.name]))


def _plain_lines(member: CorpusFile, options: TextOptions) -> Iterator[TextBlock]:
    refuse_fields(member.file, options)
    return read_lines(member)


# A new format is a line here, a name in `TEXT_FORMATS`, and its mark in `finding.py`.
_READERS: dict[str, Callable[[CorpusFile, TextOptions], Iterator[TextBlock]]] = {
    "files": _whole_file,
    "lines": _plain_lines,
    "jsonl": json_records.read_json_lines,
    "json": json_records.read_json,
    "csv": csv_records.read_csv,
    "parquet": arrow_records.read_parquet,
    "arrow": arrow_records.read_arrow,
    "wet": crawls.read_wet,
    "wikiextractor": crawls.read_wikiextractor,
    "html": markup.read_html,
    "eml": markup.read_eml,
    "mbox": markup.read_mbox,
}


def format_of(member: CorpusFile, options: TextOptions) -> str | None:
    """The name of the member's reader, or the kind of archive. None for an empty shard."""
    kind = member.format or detect(member.file, options, member.is_alone)
    if kind == XML:
        raise member.file.error(None, _XML_ADVICE)
    if kind is None:
        is_shard = member.is_shard or text_format(member.file.path)
        return None if is_shard or member.is_alone else "files"
    if kind == PLAIN:
        return "lines" if member.is_alone else "files"
    return kind


def read_files(
    members: list[CorpusFile], options: TextOptions, skipped: list[str]
) -> Generator[TextBlock, None, None]:
    """Give the members' blocks in order, and add the names of empty shards to `skipped`."""
    for member in map(_in_memory_if_small, members):
        kind = format_of(member, options)
        if kind is None:
            skipped.append(member.name)
            continue
        if kind in ARCHIVES:
            blocks = _read_archive(member, kind, options, skipped)
        else:
            blocks = _READERS[kind](member, options)
        yield from (_OfFile(block, member.key) if member.key else block for block in blocks)


@dataclass(frozen=True)
class _OfFile:
    """A block whose rows say which file they are from."""

    block: TextBlock
    key: str

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def parse(self) -> Documents:
        documents = self.block.parse()
        return replace(documents, rows=replace(documents.rows, file=self.key))


def _in_memory_if_small(member: CorpusFile) -> CorpusFile:
    if member.format or not 0 < member.size <= _SMALL_FILE:
        return member
    with member.file.stored() as stream, member.file.reporting():
        content = stream.read()
    return replace(member, file=replace(member.file, opener=partial(io.BytesIO, content)))


def _read_archive(
    archive: CorpusFile, kind: str, options: TextOptions, skipped: list[str]
) -> Iterator[TextBlock]:
    with open_archive(archive.file.uncounted(), kind) as listed:
        members = members_among(listed, archive.file, options)
        if len(listed) == len(members) == 1:  # it stands for the archive, as a gzipped file does
            members = [replace(members[0], name=archive.name, is_alone=archive.is_alone)]
        elif not archive.is_alone:
            members = [replace(each, name=f"{archive.name}/{each.name}") for each in members]
        share = archive.size / (sum(each.size for each in members) or 1)

        def on_read(count: int) -> None:
            archive.file.on_read(round(share * count))

        counted = [replace(each, file=replace(each.file, on_read=on_read)) for each in members]
        yield from read_files(counted, options, skipped)
