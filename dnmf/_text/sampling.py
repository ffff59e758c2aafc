"""A sample of a corpus's documents, which is drawn before any is counted.

Copies of a document often stand side by side, so single documents are drawn, and not blocks. Of a
large corpus only some parts are read for that. Neither the parts nor the documents depend on who
reads them.
"""

import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import collecting_notices
from dnmf._store.crew import Crew
from dnmf._text.parts import Part, are_seen, divide
from dnmf._text.reading.documents import BATCH_BYTES, Documents, TextBlock, Texts, TextSample
from dnmf._text.reading.files import read_files
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions
from dnmf._text.stages import Stage
from dnmf._text.strings import Strings
from dnmf._workers.resources import memory_budget, usable

_SAMPLE_BYTES = 32_000_000
_COPIES_OF_A_SAMPLE = 16  # while it is learned from
_READ_FOR_A_SAMPLED_BYTE = 16
_MOST_PARTS = 64
_LONGEST_DOCUMENT = 200_000  # bytes; of a longer one the two ends are taken
_BYTES_BESIDE_A_DOCUMENT = 40


@dataclass(frozen=True)
class Sampler:
    """Draws documents as they are after these stages."""

    options: TextOptions
    stages: tuple[Stage, ...]
    nbytes: int

    @classmethod
    def within(cls, crew: Crew, options: TextOptions, stages: tuple[Stage, ...]) -> "Sampler":
        room = usable(memory_budget(crew.memory_limit)) // _COPIES_OF_A_SAMPLE
        return cls(replace(options, told=set()), stages, min(_SAMPLE_BYTES, room))

    def of_files(self, files: list[CorpusFile], crew: Crew) -> TextSample:
        """The workers draw it, if they see the files."""
        if not files:
            return TextSample([], 0)
        with collecting_notices():  # counting tells of the same things
            parts = divide(files, self.options, _MOST_PARTS // 4, warns=False)
        is_there = crew.has_cluster and are_seen(parts, crew.cluster)
        workers = crew.cluster if is_there else crew.threads
        parts = _spread(parts)
        draw = partial(self._of_part, sum(part.text_bytes for part in parts) or 1)
        return TextSample.joined(workers.map(draw, parts, name="draw the sample"))

    def _of_part(self, total: int, part: Part) -> TextSample:
        with collecting_notices(), closing(read_files(part.files, self.options, [])) as blocks:
            return self._drawn(blocks, part.text_bytes / total)

    def of_collection(self, source: Any, crew: Crew) -> TextSample:
        """Some partitions of a Dask collection are computed for it, and later computed again."""
        delayed = _spread(source.to_delayed())
        draw = partial(self._of_partition, 1 / (len(delayed) or 1))
        if not crew.has_cluster:
            return TextSample.joined(draw(each.compute(scheduler="sync")) for each in delayed)
        handles = map(crew.cluster.computed, delayed)
        return TextSample.joined(crew.cluster.map(draw, handles, name="draw the sample"))

    def _of_partition(self, share: float, partition: Any) -> TextSample:
        with collecting_notices():
            return self._drawn(read_objects(partition, self.options), share)

    def of_stream(
        self, blocks: Iterator[Documents], stack: ExitStack
    ) -> tuple[TextSample, Iterator[Documents]]:
        """A sample of the first blocks, and all blocks. Those wait in a temporary file."""
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

        def written() -> Iterator[Documents]:
            for block in blocks:
                pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
                yield block

        def read_again(end: int) -> Iterator[Documents]:
            file.seek(0)
            while file.tell() < end:
                yield pickle.load(file)

        sample = self._drawn(written(), 1)
        return sample, chain(read_again(file.tell()), blocks)

    def _drawn(self, blocks: Iterable[TextBlock], share: float) -> TextSample:
        """Fill this share of the sample from the first of these blocks."""
        reservoir = _Reservoir(share * self.nbytes)
        left = _READ_FOR_A_SAMPLED_BYTE * share * self.nbytes
        for block in blocks:
            documents = block.parse()
            for stage in self.stages:
                documents = stage(documents)
            reservoir.add(documents.texts)
            if (left := left - block.nbytes) < 0:
                break
        return reservoir.sample()


def _spread(parts: Sequence[Any]) -> list[Any]:
    count = min(len(parts), _MOST_PARTS)
    return [parts[k * len(parts) // count] for k in range(count)]


class _Reservoir:
    """Keeps the documents with the lowest random draws, as many as have room."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._random = np.random.default_rng(0)
        self._highest = 1.0  # of the draws that may still have room
        self._kept: list[tuple[Texts, NDArray]] = []
        self._nbytes = 0
        self._read = 0

    def add(self, texts: Texts) -> None:
        self._read += len(texts.strings)
        self._keep(texts, self._random.random(len(texts.strings)))
        if self._nbytes > 2 * self._room:
            self._shrink()

    def _keep(self, texts: Texts, draws: NDArray) -> None:
        if len(chosen := np.flatnonzero(draws <= self._highest)):
            texts = _taken(texts, chosen)
            self._kept.append((texts, draws[chosen]))
            self._nbytes += int(_sizes(texts).sum())

    def _shrink(self) -> None:
        kept, self._kept, self._nbytes = self._kept, [], 0
        draws = np.concatenate([own for _, own in kept])
        order = np.argsort(draws)
        filled = np.cumsum(np.concatenate([_sizes(texts) for texts, _ in kept])[order])
        self._highest = float(draws[order[max(int(np.sum(filled <= self._room)) - 1, 0)]])
        while kept:
            self._keep(*kept.pop(0))

    def sample(self) -> TextSample:
        if self._nbytes > self._room:
            self._shrink()
        groups: list[list[Texts]] = []
        nbytes = BATCH_BYTES
        for texts, _ in self._kept:
            if nbytes >= BATCH_BYTES // 2:
                groups.append([])
                nbytes = 0
            groups[-1].append(texts)
            nbytes += int(_sizes(texts).sum())
        return TextSample(list(map(Texts.joined, groups)), self._read)


def _sizes(texts: Texts) -> NDArray:
    sizes = texts.strings.lengths + _BYTES_BESIDE_A_DOCUMENT
    for number, terms in texts.listed.items():
        sizes[number] += _BYTES_BESIDE_A_DOCUMENT * len(terms)
    return sizes


def _taken(texts: Texts, chosen: NDArray) -> Texts:
    """A copy of some documents, with the long ones shortened."""
    strings = texts.strings[chosen]
    if texts.listed or strings.lengths.max() > _LONGEST_DOCUMENT:
        contents = (texts.listed.get(k) or _ends_of(texts.strings[k : k + 1]) for k in chosen)
        return Texts.of(list(contents))
    return Texts(strings.compact())


def _ends_of(text: Strings) -> str:
    content = text.data[slice(*text.spans[0])]
    if len(content) > _LONGEST_DOCUMENT:
        half = _LONGEST_DOCUMENT // 2
        content = np.concatenate([content[:half], content[-half + 1 :]])
    return content.tobytes().decode(errors="ignore")
