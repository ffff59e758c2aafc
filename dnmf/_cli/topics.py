"""`dnmf topics`. For the terms alone it reads only H and no numerics, so it answers at once."""

from typing import Any

from dnmf._checks import check_integer
from dnmf._cli.output import print_as_text
from dnmf._results.record import Factorization, read_result
from dnmf._results.views import at_level, shown
from dnmf._store.location import Location
from dnmf._store.paths import Options

_INDENT = "    "


def topics(
    result: str,
    top: int = 10,
    by: str | None = None,
    level: int | None = None,
    storage_options: Options = None,
    **more: Any,
) -> None:
    whole = read_result(Location.of(result, storage_options), None, leaves_rows=True)
    levels = range(len(whole.presentation.levels) + 1) if level is None else [level]
    by_parent: dict[int | None, list[tuple[int, list[str]]]] = {}
    for k in levels:
        view = shown(at_level(whole, k))
        lines = _lines_of(view, check_integer("--top", top), by, storage_options, more)
        parents = view.parents.tolist() if level is None and view.parents is not None else None
        for at, number in enumerate(view.ids.tolist()):
            by_parent.setdefault(parents and parents[at], []).append((number, lines[at]))

    def print_children(parent: int | None, indent: str) -> None:
        for number, lines in by_parent.get(parent, ()):
            for line in lines:
                print_as_text(indent + line)
            print_children(number, indent + _INDENT)

    print_children(None, "")
    if retired := (view.changes or {}).get("retired"):
        print("retired:", ", ".join(map(str, retired)))
    if hidden := whole.presentation.edits.hide:
        print("hidden:", ", ".join(map(str, hidden)))


def _lines_of(
    result: Factorization, top: int, by: str | None, options: Options, more: dict[str, Any]
) -> list[list[str]]:
    """Each topic's own line, and those that follow it."""
    by = by or result.best_ranking
    figures = {} if result.stability is None else {"stability": result.stability}
    details: list[list[str]] = [[] for _ in result.ids]
    if more.keys() - {"client"}:
        from dnmf._cli.topic_details import topic_details

        more_figures, details = topic_details(result, options, by, **more)
        figures |= more_figures

    shares = result.weights / (result.weights.sum() or 1)
    new = (result.changes or {}).get("new", [])
    in_vain = result.seeded_in_vain
    lines = []
    for at, terms in enumerate(result.top_terms(top, by)):
        number = int(result.ids[at])
        told = "".join(f"  {name} {values[at]:.2f}" for name, values in figures.items())
        marks = "(new) " * (number in new) + "(not found) " * (number in in_vain)
        name = result.presentation.name_of(number)
        line = f"{name}: " * bool(name) + ", ".join(map(str, terms))
        own = f"{number:3d} {shares[at]:6.1%}{told}  {marks}{line}"
        lines.append([own, *(f"      {detail}" for detail in details[at])])
    return lines
