"""The stage that splits: from a document to its terms, by the settings that a store records."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._checks import check_integer
from dnmf._errors import InputError
from dnmf._text import words
from dnmf._text.reading.documents import Content
from dnmf._text.splitter import Splitter, splitter_for
from dnmf._text.stop_words import ENGLISH, PARTS_OF_CONTRACTIONS, named_stop_words
from dnmf._text.strings import Strings
from dnmf._types import Json

Tokenizer = Callable[[str], Iterable[str]]

# Tokenizers that differ are likely to differ on this.
_PROBE = (
    "The children weren't running; 12 well-known studies (U.S.A., 3.5%) of_a #Topic went to "
    "https://example.org/a-b or x@example.org <b>internationalization</b>\nDie Häuser wurden "
    "verkauft. L'été, les élèves ont mangé. Кошки спали. 自然语言处理很有趣。東京に行きました。"
    "학교에 갔다. ภาษาไทยง่าย 🙂"
)


@dataclass(frozen=True)
class Analyzer:
    """Turns a text into its terms.

    `stored` has the fields that a store records. A tokenizer is recorded only by its name.
    """

    stop_words: str | list[str] | None  # "english" stands for scikit-learn's
    ngram_range: tuple[int, int]
    lowercase: bool
    token_pattern: str | None  # None stands for the rule in `words.py`
    # A field with a default is recorded only where it differs, so that older stores stay equal.
    tokenizer_name: str | None = None
    tokenizer: Tokenizer | None = None
    strip_markup: bool = False
    drop_boilerplate: bool = False
    phrases: bool = False

    @classmethod
    def of(cls, stored: Json, tokenizer: Tokenizer | None) -> "Analyzer":
        """The analyzer that a store has recorded."""
        settings: Json = stored | {
            "ngram_range": tuple(stored["ngram_range"]),
            "tokenizer": tokenizer,
        }
        return cls(**settings, tokenizer_name=stored.get("tokenizer"))

    @property
    def stored(self) -> Json:
        values = ((each, getattr(self, each.name)) for each in fields(self))
        stored = {each.name: value for each, value in values if value != each.default}
        stored.pop("tokenizer", None)
        if name := stored.pop("tokenizer_name", None):
            stored["tokenizer"] = name
        return stored | {"ngram_range": list(self.ngram_range)}

    @classmethod
    def checked(
        cls, stop_words: Any, ngrams: Any, lowercase: bool, pattern: str | None, tokenizer: Any
    ) -> "Analyzer":
        if tokenizer is not None and not callable(tokenizer):
            raise InputError(f"tokenizer must be a function of one text, not {tokenizer!r}.")
        if tokenizer is not None and pattern is not None:
            raise InputError("tokenizer replaces token_pattern. Give only one of them.")
        listed = named_stop_words(stop_words)
        try:
            low, high = (check_integer("ngram_range", each) for each in ngrams)
            if low > high:
                raise ValueError(f"ngram_range={ngrams} descends")
            listed = listed if isinstance(listed, str | None) else sorted(map(str, listed))
            if pattern is not None and re.compile(pattern).groups > 1:
                raise ValueError("token_pattern may have one capturing group at most")
        except (ValueError, TypeError, re.error) as error:
            raise InputError(f"Check stop_words, ngram_range and token_pattern: {error}.") from None
        name = None
        if tokenizer is not None:
            name = getattr(tokenizer, "__qualname__", type(tokenizer).__name__)
        analyzer = cls(listed, (low, high), bool(lowercase), pattern, name, tokenizer)
        return analyzer._with_parts_of_stop_words()

    def with_stages(self, **stages: Any) -> "Analyzer":
        """The analyzer with `strip_markup`, `drop_boilerplate` and `phrases` as they were given."""
        for name, value in stages.items():
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        if stages["phrases"] and self.ngram_range != (1, 1):
            raise InputError("phrases does not go with ngram_range. Leave one of them out.")
        return replace(self, **{name: bool(value) for name, value in stages.items()})  # type: ignore[arg-type]

    def _with_parts_of_stop_words(self) -> "Analyzer":
        """Stop "didn" too, if "didn't" is a stop word and is split there.

        The parts are recorded, so `like` removes just what its store did. A phrase is not split.
        """
        listed = self.stop_words
        if not isinstance(listed, list):
            return self
        punctuated = [
            word
            for word in listed
            if len(word.split()) == 1 and any(unicodedata.category(c)[0] == "P" for c in word)
        ]
        parts = {part for word in punctuated for part in self.words(word)} - set(listed)
        return replace(self, stop_words=sorted([*listed, *parts]))

    @cached_property
    def stopped(self) -> frozenset[str]:
        """The stop words, in the form that splitting gives words."""
        listed = self.stop_words
        if listed == "english":
            stopped = ENGLISH
        elif self.token_pattern is None:
            stopped = frozenset(map(self._normalised, listed or ()))
        else:
            stopped = frozenset(listed or ())
        return stopped | PARTS_OF_CONTRACTIONS if self.phrases and stopped >= ENGLISH else stopped

    @cached_property
    def stopped_strings(self) -> Strings:
        return Strings.of(list(self.stopped))

    @property
    def tokenizer_digest(self) -> str | None:
        """What the tokenizer makes of a fixed text, since its name may be only "<lambda>"."""
        if self.tokenizer is None:
            return None
        try:
            terms = sorted(self.words(_PROBE))
        except Exception:  # it may be meant for one kind of text
            return None
        return hashlib.sha256(ascii(terms).encode()).hexdigest()[:16]

    @property
    def splitter(self) -> Splitter | None:
        """What finds the same words in compiled code, if these settings allow it."""
        if self.tokenizer_name:
            return None
        return splitter_for(self.token_pattern, self.lowercase)

    def terms(self, content: Content) -> list[str]:
        """A document's terms, in plain Python: the n-grams of its words that are no stop words.

        Boilerplate and phrases are not dealt with here.
        """
        stopped = self.stopped
        kept = [word for word in self.words(content) if word not in stopped]
        low, high = self.ngram_range
        found = list(kept) if low == 1 else []
        for n in range(max(low, 2), min(high, len(kept)) + 1):
            found += map(" ".join, zip(*(kept[k:] for k in range(n)), strict=False))
        return found

    def words(self, content: Content) -> list[str]:
        pattern = self.token_pattern
        if not isinstance(content, str):
            if pattern is not None:
                raise InputError("A document is a list of terms, which token_pattern cannot split.")
            return list(map(self._normalised, content))
        if pattern is not None:
            return re.findall(pattern, content.lower() if self.lowercase else content)
        split = self._own_terms if self.tokenizer_name else words.words
        return split(self._normalised(content))

    def _normalised(self, text: str) -> str:
        return words.normalised(text, self.lowercase)

    def _own_terms(self, text: str) -> list[str]:
        if self.tokenizer is None:
            raise InputError(
                f"`like` was made with the tokenizer {self.tokenizer_name}, which no store "
                "can hold. Pass it again, as tokenizer=."
            )
        found = self.tokenizer(text)
        is_listed = isinstance(found, Iterable) and not isinstance(found, str)
        terms = list(found) if is_listed else []
        if not is_listed or not all(isinstance(term, str) for term in terms):
            raise InputError(f"tokenizer must give a list of str, and gave {str(found)[:80]}.")
        return terms
