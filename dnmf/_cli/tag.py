"""`dnmf tag`: a line of JSON with the topics of each text."""

import json
import os
import sys
from collections.abc import Iterator

from dnmf._cli.configuration import tokenizer_named
from dnmf._store.paths import Options
from dnmf._tagging.tagger import load_model

_BYTES_AT_ONCE = 1 << 20


def tag(
    model: str,
    text: list[str] | None = None,
    top: int = 3,
    tokenizer: str | None = None,
    storage_options: Options = None,
) -> None:
    own = tokenizer_named(tokenizer) if tokenizer else None
    tagger = load_model(model, tokenizer=own, storage_options=storage_options)
    for texts in [text] if text else _lines_as_they_come():
        print(*map(json.dumps, tagger.tag_many(texts, top)), sep="\n", flush=True)


def _lines_as_they_come() -> Iterator[list[str]]:
    """The whole lines that standard input has ready, so that no answer waits for later lines."""
    waiting = b""
    while more := os.read(sys.stdin.fileno(), _BYTES_AT_ONCE):
        *lines, waiting = (waiting + more).split(b"\n")
        if lines:
            yield [line.decode(errors="replace") for line in lines]
    if waiting:
        yield [waiting.decode(errors="replace")]
