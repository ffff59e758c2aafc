"""From a document to its terms, by the settings that a store records."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from dnmf._checks import check_integer, optional
from dnmf._errors import InputError
from dnmf._ingest.text import words
from dnmf._ingest.text.documents import Content
from dnmf._types import Json

Tokenizer = Callable[[str], Iterable[str]]

# scikit-learn's pattern finds these same tokens, but asks Unicode's tables about every character.
_ON_ASCII = {r"(?u)\b\w\w+\b": words.ASCII_WORD}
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
        listed = _stop_words_of(stop_words) if isinstance(stop_words, str) else stop_words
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
            cls(settings).build()("")
        except (ValueError, TypeError, re.error) as error:
            raise InputError(f"Check stop_words, ngram_range and token_pattern: {error}.") from None
        if tokenizer is not None:
            settings["tokenizer"] = getattr(tokenizer, "__qualname__", type(tokenizer).__name__)
        return cls(settings, tokenizer)

    def build(self) -> Callable[[Content], list[str]]:
        own = self.settings
        pattern = self.settings["token_pattern"]
        prepared = partial(words.normalised, lowercase=own["lowercase"])
        stop_words = own["stop_words"]
        if pattern is None and isinstance(stop_words, list):
            stop_words = list(map(prepared, stop_words))

        def of_scikit_learn(**how: Any) -> Callable[[Any], list[str]]:
            vectorizer = optional("sklearn.feature_extraction.text", "text").CountVectorizer
            shared = {"stop_words": stop_words, "ngram_range": tuple(own["ngram_range"])}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Your stop_words may be inconsistent")
                return vectorizer(**shared, **how).build_analyzer()

        of_terms = of_scikit_learn(preprocessor=lambda terms: terms, tokenizer=list)
        if pattern is None:
            split = self._own_terms if "tokenizer" in own else words.words
            return lambda content: of_terms(
                split(prepared(content)) if isinstance(content, str) else map(prepared, content)
            )
        general, quick = (
            of_scikit_learn(token_pattern=each, lowercase=own["lowercase"])
            for each in (pattern, _ON_ASCII.get(pattern, pattern))
        )

        def analyze(content: Content) -> list[str]:
            if not isinstance(content, str):
                raise InputError("A document is a list of terms, which token_pattern cannot split.")
            return (quick if content.isascii() else general)(content)

        return analyze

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
