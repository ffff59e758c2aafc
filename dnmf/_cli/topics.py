"""`dnmf topics`. For the terms alone it reads only H and no numerics, so it answers at once."""

from typing import Any

from dnmf._checks import check_integer
from dnmf._cli.output import print_as_text
from dnmf._results.record import read_result
from dnmf._store.location import Location
from dnmf._store.paths import Options


def topics(
    result: str, top: int = 10, by: str | None = None, storage_options: Options = None, **more: Any
) -> None:
    fitted = read_result(Location.of(result, storage_options), None, leaves_rows=True)
    by = by or fitted.best_ranking
    ranked = fitted.top_terms(check_integer("--top", top), by)
    figures = {} if fitted.stability is None else {"stability": fitted.stability}
    details: list[list[str]] = [[] for _ in ranked]
    if more.keys() - {"client"}:
        from dnmf._cli.topic_details import topic_details

        more_figures, details = topic_details(
            fitted.stored_at or result, storage_options, by, **more
        )
        figures |= more_figures

    shares = fitted.weights / (fitted.weights.sum() or 1)
    ids = fitted.ids.tolist()
    changes = fitted.changes or {"new": [], "retired": []}
    for at, terms in enumerate(ranked):
        line = ", ".join(map(str, terms))
        told = "".join(f"  {name} {values[at]:.2f}" for name, values in figures.items())
        mark = "(new) " * (ids[at] in changes["new"])
        print_as_text(f"{ids[at]:3d} {shares[at]:6.1%}{told}  {mark}{line}")
        for detail in details[at]:
            print_as_text(f"      {detail}")
    if changes["retired"]:
        print("retired:", ", ".join(map(str, changes["retired"])))
