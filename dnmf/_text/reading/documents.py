"""Some documents as every reader gives them: the texts in one buffer, and what is known of each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.strings import Strings, offsets_of

if TYPE_CHECKING:  # a tagger has no use for pyarrow
    import pyarrow as pa

    from dnmf._metadata.columns import Columns

BATCH_BYTES = 4_400_000  # under the 10 MB at which Dask warns of a large argument
SMALL_BYTES = 1_100_000  # which Python is through with long before a kernel is first compiled
Content = str | list[str]  # a text, or its terms
_LONGEST_CHARACTER = 4  # bytes


@dataclass(frozen=True)
class Texts:
    """The contents of some documents. One that came as a list of terms has an empty string."""

    strings: Strings
    listed: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, contents: Sequence[Content]) -> Self:
        listed = {k: each for k, each in enumerate(contents) if not isinstance(each, str)}
        return cls(Strings.of([each if isinstance(each, str) else "" for each in contents]), listed)

    @classmethod
    def joined(cls, parts: Sequence["Texts"]) -> "Texts":
        if len(parts) == 1:
            return parts[0]
        firsts = offsets_of([len(part.strings) for part in parts]).tolist()
        listed = {
            first + k: terms
            for first, part in zip(firsts, parts, strict=False)
            for k, terms in part.listed.items()
        }
        return cls(Strings.joined([part.strings for part in parts]), listed)

    def contents(self) -> list[Content]:
        return [self.listed.get(k, text) for k, text in enumerate(self.strings.tolist())]

    def excerpts(self, characters: int) -> "pa.Array":
        """The beginning of each document."""
        import pyarrow.compute as pc

        data = self.strings.data
        starts, stops = self.strings.spans.T
        cuts = np.minimum(stops, starts + _LONGEST_CHARACTER * characters)
        for _ in range(_LONGEST_CHARACTER - 1):
            cuts -= (cuts < stops) & (data[cuts] & 0xC0 == 0x80)  # the middle of a character
        beginnings = Strings(data, np.stack([starts, cuts], axis=1))
        if self.listed:
            contents = Texts(beginnings, self.listed).contents()
            beginnings = Strings.of([x if isinstance(x, str) else " ".join(x) for x in contents])
        excerpts = pc.utf8_slice_codeunits(beginnings.to_arrow(), 0, characters)
        without_the_last = pc.utf8_slice_codeunits(excerpts, 0, -1)
        return pc.if_else(pc.ends_with(excerpts, "\n"), without_the_last, excerpts)


@dataclass(frozen=True)
class TextSample:
    """Some documents, in batches."""

    batches: list[Texts]
    read: int  # how many documents they were drawn from

    @property
    def share(self) -> float:
        return sum(len(texts.strings) for texts in self.batches) / self.read

    @classmethod
    def joined(cls, samples: Iterable["TextSample"]) -> "TextSample":
        samples = list(samples)
        batches = [texts for sample in samples for texts in sample.batches]
        return cls(batches, sum(sample.read for sample in samples))


@dataclass(frozen=True)
class Places:
    """Where some documents stand in a file, which names those that have no id."""

    name: str
    numbers: NDArray  # of their lines, or rows
    last: int  # line that was read


@dataclass(frozen=True)
class DocumentInfo:
    """All that is known of some documents beside their texts."""

    own_ids: list[Any]  # None where a document has none
    places: Places | None = None
    metadata: "Columns" = field(default_factory=dict)
    # By each field that was asked for and is in none of these records, the error for that.
    absent: dict[str, str] = field(default_factory=dict)
    has_text: bool = True  # whether any of the records has a text field
    file: str | None = None  # the key of the member that they are from, if it has one
    had_markup: bool = False  # whether they were pages or mail

    def __len__(self) -> int:
        return len(self.own_ids)

    @property
    def nbytes(self) -> int:
        ids = sum(len(each) for each in self.own_ids if isinstance(each, str))
        return ids + 100 * len(self) + sum(each.values.nbytes for each in self.metadata.values())

    @property
    def ids(self) -> list[Any]:
        if self.places is None or None not in self.own_ids:
            return self.own_ids
        name = self.places.name
        pairs = zip(self.own_ids, self.places.numbers.tolist(), strict=True)
        return [f"{name}:{number}" if own is None else own for own, number in pairs]


@dataclass(frozen=True)
class Documents:
    """Some documents, which are also a `TextBlock` that has been parsed already."""

    texts: Texts
    rows: DocumentInfo

    @property
    def nbytes(self) -> int:
        terms = sum(map(len, self.texts.listed.values()))
        return self.texts.strings.nbytes + 20 * terms + self.rows.nbytes

    def parse(self) -> Self:
        return self


class TextBlock(Protocol):
    """Some of a corpus as it was read. `parse` is called by the thread or worker that counts it."""

    @property
    def nbytes(self) -> int: ...

    def parse(self) -> Documents: ...
