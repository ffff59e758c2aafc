"""Lists of stop words, by the name of their language.

The English ones are those of the Glasgow Information Retrieval Group, as scikit-learn
(BSD-3-Clause) has them. The others come from the package stopwordsiso.
"""

import re
from collections.abc import Collection
from typing import Any

from dnmf._checks import optional
from dnmf._errors import InputError, warn

_ENGLISH_WORDS = """
a about above across after afterwards again against all almost alone along already also although
always am among amongst amoungst amount an and another any anyhow anyone anything anyway anywhere
are around as at back be became because become becomes becoming been before beforehand behind being
below beside besides between beyond bill both bottom but by call can cannot cant co con could
couldnt cry de describe detail do done down due during each eg eight either eleven else elsewhere
empty enough etc even ever every everyone everything everywhere except few fifteen fifty fill find
fire first five for former formerly forty found four from front full further get give go had has
hasnt have he hence her here hereafter hereby herein hereupon hers herself him himself his how
however hundred i ie if in inc indeed interest into is it its itself keep last latter latterly least
less ltd made many may me meanwhile might mill mine more moreover most mostly move much must my
myself name namely neither never nevertheless next nine no nobody none noone nor not nothing now
nowhere of off often on once one only onto or other others otherwise our ours ourselves out over own
part per perhaps please put rather re same see seem seemed seeming seems serious several she should
show side since sincere six sixty so some somehow someone something sometime sometimes somewhere
still such system take ten than that the their them themselves then thence there thereafter thereby
therefore therein thereupon these they thick thin third this those though three through throughout
thru thus to together too top toward towards twelve twenty two un under until up upon us very via
was we well were what whatever when whence whenever where whereafter whereas whereby wherein
whereupon wherever whether which while whither who whoever whole whom whose why will with within
without would yet you your yours yourself yourselves
"""
ENGLISH = frozenset(_ENGLISH_WORDS.split())
# What splitting leaves of "we've" and "didn't". The "won" of "won't" is too common a word to stop.
PARTS_OF_CONTRACTIONS = frozenset(
    """ain aren couldn didn doesn don hadn hasn haven isn ll mustn needn shan shouldn ve wasn weren
    wouldn""".split()  # noqa: SIM905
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
    return ENGLISH if stop_words == "english" else stop_words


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
