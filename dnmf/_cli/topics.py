"""`dnmf topics`. It reads only H, and imports none of the numerics, so it answers at once."""

import re

import numpy as np

from dnmf._checks import check_integer
from dnmf._matrix.factors import best_ranking, top_terms
from dnmf._store import results
from dnmf._store.location import Location
from dnmf._store.paths import Options

_MOST_BYTES_AT_ONCE = 1 << 28


def topics(
    result: str, top: int = 10, by: str | None = None, storage_options: Options = None
) -> None:
    group, summary = results.locate(Location.of(result, storage_options))
    H = results.read_factor(group / "H", _MOST_BYTES_AT_ONCE)
    names = results.read_side_names(group, summary, "column")
    ranked = top_terms(
        H, check_integer("--top", top), by or best_ranking(summary["settings"]), names
    )
    shares = np.array(summary["weights"]) / (sum(summary["weights"]) or 1)
    stability = summary.get("stability")
    ids = summary.get("ids") or range(len(ranked))
    changes = summary.get("changes") or {"new": [], "retired": []}
    for number, terms in enumerate(ranked):
        # A term must not reach the terminal as an escape sequence.
        line = re.sub(r"[\x00-\x1f\x7f-\x9f]", "\ufffd", ", ".join(str(term) for term, _ in terms))
        stable = f"  stability {stability[number]:.2f}" if stability else ""
        mark = "(new) " * (ids[number] in changes["new"])
        print(f"{ids[number]:3d} {shares[number]:6.1%}{stable}  {mark}{line}")
    if changes["retired"]:
        print("retired:", ", ".join(map(str, changes["retired"])))
