"""`dnmf tag`: a line of JSON with the topics of each text."""

import json
import sys
from itertools import islice

from dnmf._cli.configuration import tokenizer_named
from dnmf._store.paths import Options
from dnmf._tagging.tagger import load_model

_LINES_AT_ONCE = 1000


def tag(
    model: str,
    text: list[str] | None = None,
    top: int = 3,
    tokenizer: str | None = None,
    storage_options: Options = None,
) -> None:
    own = tokenizer_named(tokenizer) if tokenizer else None
    tagger = load_model(model, tokenizer=own, storage_options=storage_options)
    texts = iter(text or (line.decode(errors="replace") for line in sys.stdin.buffer))
    at_once = _LINES_AT_ONCE if text or not sys.stdin.isatty() else 1
    while batch := list(islice(texts, at_once)):
        print(*map(json.dumps, tagger.tag_many(batch, top)), sep="\n", flush=True)
