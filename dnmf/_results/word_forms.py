"""One form of each word in a list of terms, and a topic's name from such a list.

Plurals are folded only where terms are shown, since stemming before a fit gains nothing (Schofield
and Mimno 2016). The rules are English. Their "s" and "es" also serve French and Spanish.
"""

from collections.abc import Iterator, Sequence

_PLURAL_ENDINGS = (
    *(("s", ""), ("es", ""), ("ies", "y"), ("ves", "f"), ("ves", "fe"), ("men", "man")),
    *(("ses", "sis"), ("ices", "ix"), ("ices", "ex"), ("ia", "ium"), ("tra", "trum")),
    *(("ria", "rion"), ("mena", "menon"), ("children", "child"), ("mice", "mouse")),
    *(("feet", "foot"), ("teeth", "tooth")),
)
_NO_PLURALS = {"news"}
_TERMS_IN_A_NAME = 3


def _singulars(term: str) -> Iterator[str]:
    """The term itself, and whatever it might be the plural of."""
    term = term.lower()
    yield term
    for plural, singular in () if term in _NO_PLURALS else _PLURAL_ENDINGS:
        if term.endswith(plural) and len(stem := term.removesuffix(plural) + singular) > 1:
            yield stem


def are_one_word(one: str, other: str) -> bool:
    """Whether two terms are the same, or one is the other's plural."""
    return one == other or one in _singulars(other) or other in _singulars(one)


def first_forms(terms: Sequence[object]) -> list[int]:
    """The places of the terms that are no other form of an earlier one."""
    places = []
    listed = set[str]()
    singulars = set[str]()
    for place, term in enumerate(terms):
        own, *others = _singulars(str(term))
        if own not in singulars and listed.isdisjoint(others):
            places.append(place)
            listed.add(own)
            singulars.update([own, *others])
    return places


def name_from(terms: Sequence[object]) -> str:
    """The first few terms that share no word."""
    chosen: list[str] = []
    words: list[str] = []
    for term in map(str, terms):
        with_its_words = words + list(dict.fromkeys(term.split()))
        if len(chosen) < _TERMS_IN_A_NAME and len(first_forms(with_its_words)) == len(
            with_its_words
        ):
            chosen.append(term)
            words = with_its_words
    return ", ".join(chosen)
