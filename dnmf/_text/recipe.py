"""The settings of `vectorize` that decide the matrix, and the form in which a store keeps them."""

from dataclasses import asdict, dataclass
from typing import Self

from dnmf._errors import warn
from dnmf._text.analyzer import Analyzer, Tokenizer
from dnmf._text.choosing import TermLimits
from dnmf._text.weighting import Weighting
from dnmf._types import Json


@dataclass(frozen=True)
class Recipe:
    """How texts are split, which terms are chosen, and how their counts are weighed."""

    analyzer: Analyzer
    limits: TermLimits | None  # a store of format 1 did not record them
    weighting: Weighting
    tokenizer_digest: str | None = None  # of the tokenizer that the terms came from

    @classmethod
    def of(cls, stored: Json, tokenizer: Tokenizer | None = None) -> Self:
        """The recipe that a store has recorded. No store can hold a tokenizer, so it is given."""
        analyzer = Analyzer.of(stored["analyzer"], tokenizer)
        digest = stored.get("tokenizer_digest")
        if digest and tokenizer is not None and analyzer.tokenizer_digest != digest:
            warn("This tokenizer splits text otherwise than the one that the terms came from.")
        limits = None
        if "min_df" in stored:
            limits = TermLimits(stored["min_df"], stored["max_df"], stored["max_features"])
        return cls(analyzer, limits, Weighting.of(stored), digest)

    @property
    def stored(self) -> Json:
        stored = {**self.weighting.stored, "analyzer": self.analyzer.stored}
        if self.limits:
            stored |= asdict(self.limits)
        if self.tokenizer_digest:
            stored["tokenizer_digest"] = self.tokenizer_digest
        return stored
