"""From a document to its terms, by the settings that a store records."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dnmf._checks import check_integer, optional
from dnmf._errors import InputError, warn
from dnmf._ingest.corpora.documents import Content
from dnmf._ingest.text import english, words
from dnmf._ingest.text.splitter import Splitter, splitter_for
from dnmf._types import Json

Tokenizer = Callable[[str], Iterable[str]]

# Tokenizers that differ are likely to differ on this.
_PROBE = (
    "The children weren't running; 12 well-known studies (U.S.A., 3.5%) of_a #Topic went to "
    "https://example.org/a-b or x@example.org <b>internationalization</b>\nDie Häuser wurden "
    "verkauft. L'été, les élèves ont mangé. Кошки спали. 自然语言处理很有趣。東京に行きました。"
    "학교에 갔다. ภาษาไทยง่าย 🙂"
)
_LANGUAGES = dict(
    re.findall(
        r"(\w+):(\w+)",
        """afrikaans:af arabic:ar armenian:hy basque:eu bengali:bn breton:br bulgarian:bg
        catalan:ca chinese:zh croatian:hr czech:cs danish:da dutch:nl esperanto:eo estonian:et
        finnish:fi french:fr galician:gl german:de greek:el gujarati:gu hausa:ha hebrew:he hindi:hi
        hungarian:hu indonesian:id irish:ga italian:it japanese:ja korean:ko kurdish:ku latin:la
        latvian:lv lithuanian:lt malay:ms marathi:mr norwegian:no persian:fa polish:pl
        portuguese:pt romanian:ro russian:ru slovak:sk slovenian:sl somali:so sotho:st spanish:es
        swahili:sw swedish:sv tagalog:tl thai:th turkish:tr ukrainian:uk urdu:ur vietnamese:vi
        yoruba:yo zulu:zu""",
    )
)


@dataclass(frozen=True)
class Analyzer:
    """Turns a text into its terms."""

    settings: Json  # a `token_pattern` of None stands for `words`
    tokenizer: Tokenizer | None = None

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
            settings = {
                "stop_words": listed
                if isinstance(listed, str | None)
                else sorted(map(str, listed)),
                "ngram_range": [low, high],
                "lowercase": bool(lowercase),
                "token_pattern": pattern,
            }
            if pattern is not None and re.compile(pattern).groups > 1:
                raise ValueError("token_pattern may have one capturing group at most")
        except (ValueError, TypeError, re.error) as error:
            raise InputError(f"Check stop_words, ngram_range and token_pattern: {error}.") from None
        if tokenizer is not None:
            settings["tokenizer"] = getattr(tokenizer, "__qualname__", type(tokenizer).__name__)
        return cls(settings, tokenizer)._with_parts_of_stop_words()

    @classmethod
    def of_recipe(cls, recipe: Json, tokenizer: Tokenizer | None) -> "Analyzer":
        """The analyzer that a store has recorded. No store can hold its tokenizer."""
        analyzer = cls(recipe["analyzer"], tokenizer)
        stored = recipe.get("tokenizer_digest")
        if stored and tokenizer is not None and analyzer.tokenizer_digest != stored:
            warn("This tokenizer splits text otherwise than the one that the terms came from.")
        return analyzer

    def _with_parts_of_stop_words(self) -> "Analyzer":
        """Stop "didn" too, if "didn't" is a stop word and is split there.

        The parts are recorded, so `like` removes just what its store did. A phrase is not split.
        """
        listed = self.settings["stop_words"]
        if not isinstance(listed, list):
            return self
        punctuated = [
            word
            for word in listed
            if len(word.split()) == 1 and any(unicodedata.category(c)[0] == "P" for c in word)
        ]
        parts = {part for word in punctuated for part in self.words(word)} - set(listed)
        return replace(self, settings=self.settings | {"stop_words": sorted([*listed, *parts])})

    @cached_property
    def stop_words(self) -> frozenset[str]:
        listed = self.settings["stop_words"]
        if listed == "english":
            return english.STOP_WORDS
        if self.settings["token_pattern"] is None:
            return frozenset(map(self._normalised, listed or ()))
        return frozenset(listed or ())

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
    def ngram_range(self) -> tuple[int, int]:
        low, high = self.settings["ngram_range"]
        return low, high

    @property
    def splitter(self) -> Splitter | None:
        """What finds the same words in compiled code, if these settings allow it."""
        if "tokenizer" in self.settings:
            return None
        return splitter_for(self.settings["token_pattern"], self.settings["lowercase"])

    def terms(self, content: Content) -> list[str]:
        """A document's terms, in plain Python: the n-grams of its words that are no stop words."""
        stop_words = self.stop_words
        kept = [word for word in self.words(content) if word not in stop_words]
        low, high = self.ngram_range
        found = list(kept) if low == 1 else []
        for n in range(max(low, 2), min(high, len(kept)) + 1):
            found += map(" ".join, zip(*(kept[k:] for k in range(n)), strict=False))
        return found

    def words(self, content: Content) -> list[str]:
        pattern = self.settings["token_pattern"]
        if not isinstance(content, str):
            if pattern is not None:
                raise InputError("A document is a list of terms, which token_pattern cannot split.")
            return list(map(self._normalised, content))
        if pattern is not None:
            return re.findall(pattern, content.lower() if self.settings["lowercase"] else content)
        split = self._own_terms if "tokenizer" in self.settings else words.words
        return split(self._normalised(content))

    def _normalised(self, text: str) -> str:
        return words.normalised(text, self.settings["lowercase"])

    def _own_terms(self, text: str) -> list[str]:
        if self.tokenizer is None:
            raise InputError(
                f"`like` was made with the tokenizer {self.settings['tokenizer']}, which no store "
                "can hold. Pass it again, as tokenizer=."
            )
        found = self.tokenizer(text)
        is_listed = isinstance(found, Iterable) and not isinstance(found, str)
        terms = list(found) if is_listed else []
        if not is_listed or not all(isinstance(term, str) for term in terms):
            raise InputError(f"tokenizer must give a list of str, and gave {str(found)[:80]}.")
        return terms


def named_stop_words(given: Any) -> Any:
    """The stop words of the languages that `given` names. Anything else is the words themselves.

    In a list only full names count, since codes such as "de" and "it" are also words.
    """
    if isinstance(given, str):
        languages = re.split(r"\s*[,+]\s*", given.strip())
    elif isinstance(given, Collection) and len(given) and all(map(_is_language, given)):
        languages = list(given)
    else:
        if isinstance(given, list | tuple) and given and _is_language(given[0]):
            warn(
                f"stop_words mixes the language {given[0]!r} with other entries, so all are taken "
                "as words. Give only languages, or only words."
            )
        return given
    lists = list(map(_stop_words_of, languages))
    return lists[0] if len(lists) == 1 else set().union(*map(words_in, lists))


def words_in(stop_words: Any) -> Collection[str]:
    return english.STOP_WORDS if stop_words == "english" else stop_words


def _is_language(name: object) -> bool:
    return isinstance(name, str) and name.lower() in ("english", *_LANGUAGES)


def _stop_words_of(language: str) -> Any:
    """The stop words to record.

    English is scikit-learn's. The others are listed, so that `like` outlasts their package.
    """
    if (name := language.lower()) not in ("english", "en", *_LANGUAGES, *_LANGUAGES.values()):
        raise InputError(
            f"stop_words has no list for {language!r}. Give the words, or one of: english, "
            f"{', '.join(_LANGUAGES)}."
        )
    if name in ("english", "en"):
        return "english"
    return optional("stopwordsiso", "text").stopwords(_LANGUAGES.get(name, name))
