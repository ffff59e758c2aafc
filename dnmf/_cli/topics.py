"""`dnmf topics`. For the terms alone it reads only H and no numerics, so it answers at once."""

import re
from typing import Any

import numpy as np

from dnmf._checks import check_integer
from dnmf._matrix.leaders import best_ranking, top_terms
from dnmf._store import results
from dnmf._store.location import Location
from dnmf._store.paths import Options

_MOST_BYTES_AT_ONCE = 1 << 28


def topics(
    result: str, top: int = 10, by: str | None = None, storage_options: Options = None, **more: Any
) -> None:
    group, summary = results.locate(Location.of(result, storage_options))
    H = results.read_factor(group / "H", _MOST_BYTES_AT_ONCE)
    names = results.open_side_names(group, summary, "column")
    by = by or best_ranking(summary["settings"])
    ranked = top_terms(H, check_integer("--top", top), by, names)
    figures = {"stability": summary["stability"]} if summary.get("stability") else {}
    details: list[list[str]] = [[] for _ in ranked]
    if more.keys() - {"client"}:
        from dnmf._cli.topic_details import topic_details

        path = results.root_of(group, summary).full_path
        more_figures, details = topic_details(str(path), storage_options, by, **more)
        figures |= more_figures

    shares = np.array(summary["weights"]) / (sum(summary["weights"]) or 1)
    ids = summary.get("ids") or range(len(ranked))
    changes = summary.get("changes") or {"new": [], "retired": []}
    for at, terms in enumerate(ranked):
        line = ", ".join(str(term) for term, _ in terms)
        told = "".join(f"  {name} {values[at]:.2f}" for name, values in figures.items())
        mark = "(new) " * (ids[at] in changes["new"])
        _print(f"{ids[at]:3d} {shares[at]:6.1%}{told}  {mark}{line}")
        for detail in details[at]:
            _print(f"      {detail}")
    if changes["retired"]:
        print("retired:", ", ".join(map(str, changes["retired"])))


def _print(line: str) -> None:
    """Users' text must not reach the terminal as an escape sequence."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", "\ufffd", line))
