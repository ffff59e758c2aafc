"""What a report is asked for, and what it says.

The page's scripts get these records as JSON, under the same names.
A topic is referred to by its place in `Report.topics`. Only `id` is for the reader.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from dnmf._checks import check_choice, check_integer
from dnmf._errors import InputError
from dnmf._topics.groups import named_by
from dnmf._types import Json

BARS = 20  # of a topic's terms
RANKED_TERMS = 300  # the heaviest. Lighter ones are distinctive only by chance.
SLIDER_STEPS = 10
SHARE_UNIT = 1e-4  # of the shares by group, which are many
_LONGEST_NAME = 80


@dataclass(frozen=True)
class ReportOptions:
    """As in `Result.report`."""

    title: str | None = None
    top: int = 12
    by: Sequence[str] | None = None
    freq: str | float | None = None
    image_shape: Sequence[int] | None = None
    image_order: str = "C"
    most_entries: int | None = None  # a card leaves a V unread that is larger, or not on this disk

    def __post_init__(self) -> None:
        check_integer("top", self.top)
        check_choice("image_order", self.image_order, ("C", "F"))
        if self.freq is not None:
            named_by(self.freq)
        if self.image_shape is not None:
            if not isinstance(self.image_shape, Sequence) or len(self.image_shape) != 2:
                raise InputError(f"image_shape is a height and a width, not {self.image_shape!r}.")
            for side in self.image_shape:
                check_integer("Each side of image_shape", side)


def rounded(value: float) -> float | None:
    """Four digits, and None for NaN, which JSON lacks."""
    return float(f"{value:.4g}") if math.isfinite(value) else None


def shortened(value: object, longest: int = _LONGEST_NAME) -> str:
    text = str(value)
    return text if len(text) <= longest else text[: longest - 1] + "…"


@dataclass(frozen=True)
class Words:
    """What the page calls things."""

    topic: str
    topics: str
    term: str
    terms: str
    document: str
    documents: str

    @classmethod
    def of(cls, is_text: bool) -> "Words":
        names = ("topic", "term", "document") if is_text else ("component", "column", "row")
        return cls(*(name + ending for name in names for ending in ("", "s")))


@dataclass(frozen=True)
class Terms:
    leading: list[str]  # for the overview
    ranked: list[str]  # the terms that the slider can bring up, the heaviest first
    weights: list[float | None]  # of each ranked term: p(term | topic)
    parts: list[float | None]  # of each ranked term: p(topic | term)
    searched: list[str]  # the terms by which a search finds the topic, the heaviest first
    ranks: list[int]  # by weight, of the searched terms that are among the RANKED_TERMS


@dataclass(frozen=True)
class ShownDocument:
    name: str
    weight: float | None
    copies: int
    excerpt: str | None
    values: list[str | None]  # of `Report.metadata_names`
    url: str | None  # of its source


@dataclass(frozen=True)
class Mark:
    label: str
    reason: str


@dataclass(frozen=True)
class Topic:
    id: int
    share: float | None
    coherence: float | None
    stability: float | None
    terms: Terms
    documents: list[ShownDocument]
    # Its leading documents in the first grouping: a group, and a place in `Report.documents`.
    by_group: list[tuple[int, int]]
    neighbours: list[tuple[int, float | None]]  # with their cosines
    marks: list[Mark]
    place: list[float]  # on the map
    level: int
    parent: int | None  # by its id
    name: str | None  # that the user has given
    seeds: list[str]
    merged: list[int]  # the ids that are shown as part of it


@dataclass(frozen=True)
class ShownGrouping:
    """The topics' shares by one column of metadata."""

    column: str
    is_time: bool
    is_dated: bool  # then `positions` are in years
    is_ordered: bool
    labels: list[str]
    positions: list[float] | None  # along a line, if the groups lie on one; "missing" has none
    rows: list[int]
    least_rows: int  # under which a group's share is too much a matter of chance
    pools: list[int]  # the edges of the runs of groups that make a point of a chart
    shares: list[list[int]]  # topics × groups, in SHARE_UNIT; −1 where no row has a topic


@dataclass(frozen=True)
class Retired:
    id: int
    terms: list[str] = field(default_factory=list)
    share: float | None = None
    name: str | None = None


@dataclass(frozen=True)
class Move:
    """A topic's share before and after."""

    topic: int
    before: float | None
    after: float | None


@dataclass(frozen=True)
class Changes:
    new: list[int]
    retired: list[Retired]
    since: str | None = None  # the earlier run's name, if that run is at hand
    added_rows: int = 0  # if there are any, the moves are from the earlier rows to these
    rising: list[Move] = field(default_factory=list)
    falling: list[Move] = field(default_factory=list)


@dataclass(frozen=True)
class Images:
    along: str  # V's "rows" or "columns"
    shape: list[int]
    order: str  # of the pixels
    is_guessed: bool
    pngs: list[str]  # of each topic, in base 64


@dataclass(frozen=True)
class Pictures:
    """The lines of V that lead the topics, where each line is an image."""

    of_topics: list[list[int]]  # the numbers of those lines
    names: dict[int, str]
    pngs: dict[int, str]
    are_fitted: bool  # whether they are WH's, since V is not at hand


@dataclass(frozen=True)
class Splitting:
    """How the text became terms, which a search must repeat."""

    pattern: str | None  # None is the default rule
    has_tokenizer: bool
    stop_words: list[str]
    too_common: list[str] | None  # None if they are not known
    least_documents: float | None  # `min_df`
    most_documents: float | None
    most_terms: int | None


@dataclass(frozen=True)
class Curves:
    along: str
    labels: list[str]
    levels: list[list[int]]  # topics × points, from 0 to 100


@dataclass(frozen=True)
class Report:
    title: str
    run: str | None  # in a series
    is_text: bool
    notice: str | None  # of what the page lacks
    topics: list[Topic]  # in a tree the leaves, and then the levels above them
    ranks: list[int]  # how many each level has, from the top
    is_search_complete: bool
    splitting: Splitting | None
    documents: list[ShownDocument]
    true_neighbours: float | None  # the share of the map's dots whose nearest is a listed neighbour
    metadata_names: list[str]
    groupings: list[ShownGrouping]
    changes: Changes | None
    images: Images | None
    pictures: Pictures | None
    curves: list[Curves]
    edits: Json  # as their file has them
    unshown: dict[int, str]  # the names of the hidden topics, and of those merged into others
    lost: dict[int, str]  # and of the edited ones that are retired
    hidden: list[int]  # the ids that live and are not shown, also those under a hidden area
    parts: dict[int, list[int]]  # that split topics have become
    next_id: int
