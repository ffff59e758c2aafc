"""`load_model`, and the tagger that it gives."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from dnmf._checks import check_integer
from dnmf._errors import InputError
from dnmf._store.credentials import redact
from dnmf._store.paths import Options, filesystem, is_url, local_path
from dnmf._tagging.model_file import IN_A_FOLDER, ModelFile

if TYPE_CHECKING:
    from dnmf._tagging.solving import TextSolver

_CHARACTERS_AT_ONCE = 1 << 20
_SHARES_AT_ONCE = 1 << 18


class Tag(dict[str, Any]):
    """A topic's `id` and `name`, and its `share` of a text. They read as keys or as attributes."""

    __slots__ = ()

    id = property(lambda self: self["id"])
    name = property(lambda self: self["name"])
    share = property(lambda self: self["share"])


class Tagger:
    """Gives the topics of new text. `load_model` makes it, and any number of threads may share it.

    Attributes
    ----------
    ids, names, parents
        Of the topics as they are shown: merged ones are one, and hidden ones are left out.
        `parents` is None unless they are from a tree.
    """

    def __init__(self, model: ModelFile, tokenizer: Callable[[str], Iterable[str]] | None) -> None:
        self.ids, self.names, self.parents = model.ids, model.names, model.parents
        self._model = model
        self._tokenizer = tokenizer
        self._lock = threading.Lock()
        self._solver: TextSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Tagger, (self._model, self._tokenizer)

    def __repr__(self) -> str:
        return f"<dnmf tagger, {len(self.ids)} topics, {len(self._model.term_lengths):,} terms>"

    def tag(self, text: str, k: int = 3) -> list[Tag]:
        """List a text's k largest topics. An empty text, or one with no known term, has none.

        Parameters
        ----------
        text
            It is only ever text, and never a path or a URL.
        k
            The most topics to list.

        Returns
        -------
        list of dicts
            Each has `id`, `name` and `share`. The shares of all topics sum to 1.
        """
        return self.tag_many([text], k)[0]

    def tag_many(self, texts: Iterable[str], k: int = 3) -> list[list[Tag]]:
        """Give `tag`'s list for each of some texts, many times as fast as one call for each."""
        k = check_integer("k", k)
        is_a_table = isinstance(texts, Mapping) or hasattr(texts, "columns")
        if is_a_table or isinstance(texts, str | bytes) or not isinstance(texts, Iterable):
            raise InputError(
                f"tag_many takes a list or a column of texts, not {type(texts).__name__}. For one "
                "text, call tag."
            )
        ids, names = self.ids, self.names
        tags: list[list[Tag]] = []
        for batch in _batches(texts, most=max(_SHARES_AT_ONCE // len(self._model.peaks), 1)):
            places, shares = self._ready_solver().leading_topics(batch, k)
            tags += (
                [Tag(id=ids[at], name=names[at], share=x) for at, x in zip(*own, strict=True) if x]
                for own in zip(places.tolist(), shares.tolist(), strict=True)
            )
        return tags

    def _ready_solver(self) -> "TextSolver":
        """The kernels take longer to load than the file, so they wait for the first text."""
        with self._lock:
            if self._solver is None:
                from dnmf._tagging.solving import TextSolver

                self._solver = TextSolver(self._model, self._tokenizer)
            return self._solver


def _batches(texts: Iterable[Any], most: int) -> Iterator[list[str]]:
    batch: list[str] = []
    characters = 0
    for position, text in enumerate(texts):
        if not isinstance(text, str):
            raise InputError(
                f"A text must be a str, and the one at position {position} is "
                f'{type(text).__name__}. Read or decode it first, and give "" for a missing one.'
            )
        batch.append(text)
        characters += len(text)
        if len(batch) == most or characters >= _CHARACTERS_AT_ONCE:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch


def _content_of(path: str, options: Options) -> bytes:
    if not is_url(path):
        place = local_path(path)
        return (place / IN_A_FOLDER if place.is_dir() else place).read_bytes()
    system, name = filesystem(path, options, retries_itself=True)
    return system.cat_file(name)


def load_model(
    path: str | os.PathLike[str],
    *,
    tokenizer: Callable[[str], Iterable[str]] | None = None,
    storage_options: Options = None,
) -> Tagger:
    """Read the file that `Result.save_model` wrote, and give a tagger for new text.

    Parameters
    ----------
    path
        The file's path or URL, or a local folder that `discover` wrote.
    tokenizer
        The one that `vectorize` was given, if any. No file can hold it.
    storage_options
        For fsspec, where `path` is a URL.

    Returns
    -------
    Tagger
        It has `tag(text, k=3)` and `tag_many(texts, k=3)`.

    Examples
    --------
    >>> import dnmf
    >>> texts = ["rain and wind", "wind, then rain", "a team won the match", "a match for a team"]
    >>> result = dnmf.discover(texts, 2, output="news")
    >>> tagger = dnmf.load_model("news/model.dnmf")
    >>> [tag["share"] for tag in tagger.tag("More rain is due.")]
    [1.0]
    """
    called = redact(os.fspath(path), storage_options)
    try:
        content = _content_of(os.fspath(path), storage_options)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(f"{called} is no file. Write a model with Result.save_model.") from None
    model = ModelFile.read(content, called)
    needed = model.recipe["analyzer"].get("tokenizer")
    if needed and not callable(tokenizer):
        raise InputError(f"{called} was made with the tokenizer {needed}. Pass it as tokenizer=.")
    if tokenizer is not None and not needed:
        raise InputError(f"{called} was made without a tokenizer. Leave tokenizer out.")
    return Tagger(model, tokenizer)
