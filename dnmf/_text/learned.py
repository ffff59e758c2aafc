"""What the pipeline learns from a sample of the text, and the form in which a store keeps that."""

import hashlib
import io
import json
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.analyzer import Analyzer
from dnmf._text.copies import Families, are_repeats, signatures_of
from dnmf._text.numbered import NumberedWords, split
from dnmf._text.passages import Passages, joined_examples
from dnmf._text.phrases import Phrases
from dnmf._text.reading.documents import TextSample
from dnmf._text.strings import TermTable, offsets_of
from dnmf._types import Json


@dataclass(frozen=True)
class Learned:
    """A corpus's phrases, recurring passages and copies, as far as its analyzer asks for them."""

    phrases: Phrases | None = None
    passages: Passages | None = None
    examples: list[Json] = field(default_factory=list)  # of the boilerplate
    families: Families | None = None  # of copies, which are known once all text is counted
    finds_copies: bool = True  # along with the passages

    def with_sample(self, sample: TextSample, analyzer: Analyzer) -> Self:
        """Learn from more text.

        Phrases are learned only once. A later one would be one term in the new documents and two in
        the old, and topics would part by their age.
        """
        if not sample.batches:
            return self
        table = TermTable()
        words = [NumberedWords.of(analyzer, *split(analyzer, x), table) for x in sample.batches]
        learned = self
        if analyzer.drop_boilerplate:
            passages = Passages.learned(words, sample.share)
            passages = self.passages | passages if self.passages else passages
            examples = joined_examples(self.examples, passages.examples(words, sample.share))
            learned = replace(self, passages=passages, examples=examples)
            for own in words:
                passages.drop(own)
        if analyzer.phrases and not self.phrases:
            _drop_repeats(words)
            has_pairs_as_words = analyzer.token_pattern is None and not analyzer.tokenizer_name
            learned = replace(learned, phrases=Phrases.learned(words, has_pairs_as_words))
        return learned

    def with_copies(self, families: Families) -> Self:
        return replace(self, families=families) if self.passages else self

    def for_tagging(self) -> Self:
        """Only what changes a new text's terms. A copy is tagged as its original is."""
        passages = self.passages and self.passages.only_boilerplate()
        return type(self)(self.phrases, passages, finds_copies=False)

    def apply(self, words: NumberedWords) -> NDArray | None:
        """Drop and join some words. Give the documents' signatures, if copies are looked for."""
        signatures = None
        if self.passages:
            self.passages.drop(words)
            signatures = signatures_of(words) if self.finds_copies else None
        if self.phrases:
            self.phrases.join(words)
        return signatures

    @property
    def summary(self) -> Json:
        """The entry in a store's manifest."""
        summary: Json = {}
        if self.passages:
            summary["boilerplate"] = self.examples
        if self.phrases:
            summary["phrases"] = len(self.phrases.terms)
            summary["digest_of_phrases"] = hashlib.sha256(self._phrases_as_json).hexdigest()[:16]
        return summary

    @property
    def _phrases_as_json(self) -> bytes:
        return json.dumps(self.phrases and self.phrases.terms).encode()

    def packed(self) -> NDArray:
        """The bytes of an .npz file."""
        arrays = {"phrases": np.frombuffer(self._phrases_as_json, np.uint8)}
        if passages := self.passages:
            arrays |= passages.__getstate__()
        if families := self.families:
            arrays |= families.arrays
        file = io.BytesIO()
        np.savez(file, **arrays)  # type: ignore[arg-type]
        return np.frombuffer(file.getvalue(), np.uint8)

    @classmethod
    def unpacked(cls, packed: NDArray, summary: Json) -> Self:
        with np.load(io.BytesIO(packed.tobytes()), allow_pickle=False) as file:
            terms = json.loads(file["phrases"].tobytes())
            passages = None
            if "keys" in file:
                arrays = file["keys"], file["documents"], file["bodies"]
                passages = Passages(*arrays, float(file["total"]))
        phrases = None if terms is None else Phrases(terms)
        return cls(phrases, passages, summary.get("boilerplate", []), Families.unpacked(packed))


def _drop_repeats(sample: list[NumberedWords]) -> None:
    """Keep one document of each family, or all that its copies say would be phrases."""
    is_repeat = are_repeats(np.concatenate(list(map(signatures_of, sample))))
    firsts = offsets_of([len(words.ranges) for words in sample])
    for first, words in zip(firsts, sample, strict=False):
        words.numbers[is_repeat[first + words.documents]] = -1
