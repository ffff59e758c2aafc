"""The files of a corpus as blocks of documents, each by the reader of its format."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from dnmf._ingest.corpora import arrow_records, crawls, csv_records, json_records, mail, pages
from dnmf._ingest.corpora.archives import open_archive
from dnmf._ingest.corpora.detection import ARCHIVES, PLAIN, XML, detect
from dnmf._ingest.corpora.documents import Block, Documents, Rows, Texts
from dnmf._ingest.corpora.finding import Member, members_among
from dnmf._ingest.corpora.lines import read_lines
from dnmf._ingest.corpora.options import TextOptions, refuse_fields
from dnmf._ingest.formats import text_format

_SMALL_FILE = 1 << 20  # bytes, which are fetched once for both the format and the documents
_XML_ADVICE = (
    "XML, whose tags would become terms. Extract its text first: a Wikipedia dump with "
    "`wikiextractor --json`, PubMed with pubmed_parser, other XML with pandas.read_xml. "
    "format='files' (--format files) reads it as it is."
)


def _whole_file(member: Member, options: TextOptions) -> Iterator[Block]:
    refuse_fields(member.file, options)
    yield Documents(Texts.of([member.file.whole_text()]), Rows([member.name]))


def _plain_lines(member: Member, options: TextOptions) -> Iterator[Block]:
    refuse_fields(member.file, options)
    return read_lines(member)


# A new format is a line here, a name in `TEXT_FORMATS`, and its mark in `detection.py`.
_READERS: dict[str, Callable[[Member, TextOptions], Iterator[Block]]] = {
    "files": _whole_file,
    "lines": _plain_lines,
    "jsonl": json_records.read_json_lines,
    "json": json_records.read_json,
    "csv": csv_records.read_csv,
    "parquet": arrow_records.read_parquet,
    "arrow": arrow_records.read_arrow,
    "wet": crawls.read_wet,
    "wikiextractor": crawls.read_wikiextractor,
    "html": pages.read_html,
    "eml": mail.read_eml,
    "mbox": mail.read_mbox,
}


def format_of(member: Member, options: TextOptions) -> str | None:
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


def read_files(members: list[Member], options: TextOptions, skipped: list[str]) -> Iterator[Block]:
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

    block: Block
    key: str

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def parse(self) -> Documents:
        documents = self.block.parse()
        return replace(documents, rows=replace(documents.rows, file=self.key))


def _in_memory_if_small(member: Member) -> Member:
    if member.format or not 0 < member.size <= _SMALL_FILE:
        return member
    with member.file.stored() as stream, member.file.reporting():
        content = stream.read()
    return replace(member, file=replace(member.file, opener=partial(io.BytesIO, content)))


def _read_archive(
    archive: Member, kind: str, options: TextOptions, skipped: list[str]
) -> Iterator[Block]:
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
