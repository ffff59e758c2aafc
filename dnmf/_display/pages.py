"""HTML for notebooks and reports. Every value from the data goes through `_text`.

Colours derive from the surrounding text's, so the card suits any theme, light or dark.
"""

import html
from collections.abc import Iterable
from typing import Any

from dnmf._display.shown import ShownResult, ShownSelection
from dnmf._matrix.factors import in_memory
from dnmf._types import Names

_CARD_COMPONENTS = 8
_CARD_NAMES = 8
_MOST_POINTS = 400
_STYLE = """
.dnmf { font: 13px/1.45 system-ui, sans-serif; max-width: 62em; --line: rgb(128 128 128 / .3) }
.dnmf.card { border: 1px solid var(--line); border-radius: 8px; padding: .8em 1em }
.dnmf .facts { display: flex; flex-wrap: wrap; gap: .5em 2.2em; align-items: center }
.dnmf .facts b { display: block; font-size: 1.15em }
.dnmf small { opacity: .72; font-size: .92em }
.dnmf table { border-collapse: collapse; margin: .7em 0 .3em; table-layout: auto; color: inherit;
  font: inherit }
.dnmf.card table, .dnmf .topics { width: 100% }
.dnmf table tbody tr, .dnmf table tbody tr:nth-child(odd) { background: none }
.dnmf table td, .dnmf table th { text-align: left; vertical-align: baseline;
  padding: .3em 1em .3em 0; border-top: 1px solid var(--line); overflow-wrap: anywhere }
.dnmf table th, .dnmf table .tight { white-space: nowrap; width: 1%;
  font-variant-numeric: tabular-nums }
.dnmf .bar { display: inline-block; height: .7em; margin-right: .5em; background: #4c8fd6 }
.dnmf svg { overflow: visible; max-width: 100% }
.dnmf svg text { fill: currentColor; opacity: .72; font-size: 11px }
"""


def _text(value: object) -> str:
    return html.escape(str(value))


def _list(labels: Iterable[object]) -> str:
    short = (label if len(label) <= 80 else label[:79] + "…" for label in map(str, labels))
    return ", ".join(f"<bdi>{_text(label)}</bdi>" for label in short) or "<small>empty</small>"


def _loss(result: ShownResult) -> dict[str, str]:
    if (loss := result.settings.get("loss")) is None:
        return {"explained": f"{1 - result.relative_error**2:.2%}"}
    name = loss.upper() if isinstance(loss, str) else f"β = {loss:g}"
    return {f"{name} divergence": f"{result.objective:.6g}"}


def followed(result: ShownResult) -> str:
    """The field of the records that the fit lowers."""
    return "objective" if "loss" in result.settings else "relative_error"


def _facts(result: ShownResult, extra: str = "") -> str:
    n, r = result.W.shape
    m = result.H.shape[1]
    seconds = result.history[-1].seconds if result.history else 0
    steps = f"{result._starts} starts" if result._starts else f"{result.n_iter} iterations"
    facts = {
        "W": f"{n:,} × {r}",
        "H": f"{r} × {m:,}",
        "relative error": f"{result.relative_error:.5g}",
        **_loss(result),
        f"{steps}, {seconds:.3g} s": (
            "converged" if result.converged else f"stopped: {result.stop_reason}"
        ),
    }
    return f'<div class="facts">{_cells(facts)}{extra}</div>'


def _cells(facts: dict[str, str]) -> str:
    return "".join(
        f"<div><small>{_text(name)}</small><b>{_text(value)}</b></div>"
        for name, value in facts.items()
    )


def _curve(result: ShownResult, width: int, height: int, labelled: bool) -> str:
    records = result.history[:: max(len(result.history) // _MOST_POINTS, 1)] + result.history[-1:]
    if len(records) < 3:
        return ""
    low, high = (pick(record[followed(result)] for record in records) for pick in (min, max))
    left, bottom = (76, height - 22) if labelled else (0, height - 2)
    points = " ".join(
        f"{left + (width - left) * (record.iteration - 1) / (result.n_iter - 1):.1f},"
        f"{bottom - (bottom - 6) * (record[followed(result)] - low) / (high - low or 1):.1f}"
        for record in records
    )
    axes = (
        f'<path d="M{left} 0V{bottom + 4}H{width}" fill="none" stroke="gray"/>'
        f'<g text-anchor="end"><text x="{left - 6}" y="10">{high:.5g}</text>'
        f'<text x="{left - 6}" y="{bottom + 4}">{low:.5g}</text>'
        f'<text x="{width}" y="{height}">iteration {result.n_iter}</text></g>'
        f'<text x="{left}" y="{height}">1</text>'
    )
    return (
        f'<svg role="img" aria-label="the error by iteration" width="{width}" '
        f'viewBox="0 0 {width} {height}">{axes if labelled else ""}'
        f'<polyline points="{points}" fill="none" stroke="#4c8fd6" stroke-width="2"/></svg>'
    )


def _topics(result: ShownResult, columns: dict[str, list[Any]], count: int) -> str:
    total = result.weights.sum() or 1
    largest = result.weights.max() or 1
    stability = result.stability
    ids = result.ids.tolist()
    new = result.changes["new"] if result.changes else []
    rows = (
        f'<tr><td class="tight">{ids[k]}{" <b>new</b>" * (ids[k] in new)}</td><td class="tight">'
        f'<span class="bar" style="width:{4 * weight / largest:.2f}em"></span>'
        f"{weight / total:.1%}</td>"
        + ("" if stability is None else f'<td class="tight">{stability[k]:.2f}</td>')
        + "".join(f"<td>{_list(lists[k])}</td>" for lists in columns.values())
        + "</tr>"
        for k, weight in enumerate(result.weights[:count])
    )
    head = "".join(f'<th style="width:auto">{title}</th>' for title in columns)
    head = head if stability is None else f"<th>stability</th>{head}"
    return (
        f'<table class="topics"><thead><tr><th>#</th><th>weight</th>{head}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table>"
    )


def _changes(result: ShownResult) -> str:
    if not (changes := result.changes):
        return ""
    listed = {kind: ", ".join(map(str, changes[kind])) or "none" for kind in ("new", "retired")}
    return (
        f"<p>Since the result that this fit started from: {len(changes['kept'])} kept; "
        f"new: {_text(listed['new'])}; retired: {_text(listed['retired'])}.</p>"
    )


def _terms_title(result: ShownResult) -> str:
    kind = "top" if result._best_ranking == "weight" else "distinctive"
    return f"{kind} {'columns' if result.column_names is None else 'terms'}"


def card(result: ShownResult) -> str:
    rest = len(result.weights) - _CARD_COMPONENTS
    return (
        f'<style>{_STYLE}</style><div class="dnmf card">'
        + _facts(result, _curve(result, 130, 34, labelled=False))
        + _topics(
            result,
            {_terms_title(result): result.top_terms(8, by=result._best_ranking)},
            _CARD_COMPONENTS,
        )
        + (f"<small>and {rest} more: see <code>top_terms()</code></small>" if rest > 0 else "")
        + "</div>"
    )


def prepared_card(facts: dict[str, str], names: dict[str, Names]) -> str:
    """A prepared matrix: its settings, and its first names where those are known."""
    lines = "".join(
        f"<tr><th>{_text(kind)}</th><td>{_list(in_memory(known[:_CARD_NAMES]))}"
        f"{', …' * (len(known) > _CARD_NAMES)}</td></tr>"
        for kind, known in names.items()
        if known is not None
    )
    return (
        f'<style>{_STYLE}</style><div class="dnmf card"><div class="facts">{_cells(facts)}</div>'
        f"{f'<table><tbody>{lines}</tbody></table>' if lines else ''}</div>"
    )


def report(result: ShownResult, title: str, terms: int, documents: int) -> str:
    leading = "leading rows" if result.row_names is None else "leading documents"
    columns = {
        _terms_title(result): result.top_terms(terms, by=result._best_ranking),
        leading: result.top_documents(documents),
    }
    penalty = ", ".join(f"{k}={v:g}" for k, v in result.settings["penalty"].items() if v)
    settings = {**result.settings, "penalty": penalty or None}
    rows = "".join(
        f"<tr><th>{_text(name)}</th><td>{_text('none' if value is None else value)}</td></tr>"
        for name, value in settings.items()
    )
    curve = _curve(result, 560, 180, labelled=True) or "<p>Too few iterations for a curve.</p>"
    measure = "The objective" if "loss" in settings else "Relative error ‖V − WH‖ / ‖V‖"
    course = f"<h2>Convergence</h2><p><small>{measure} by iteration</small></p>{curve}"
    if result.stability is not None:
        course = "<p><small>Stability is 1 if every start found the component alike.</small></p>"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{_text(title)}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>{_STYLE} body.dnmf {{ font-size: 15px; margin: 2em auto; padding: 0 1em }}
h1 {{ overflow-wrap: anywhere }} .topics td:last-child {{ font-size: .85em; width: 32% }}</style>
</head><body class="dnmf"><h1>{_text(title)}</h1>{_facts(result)}
{course}
<h2>Topics</h2>{_changes(result)}{_topics(result, columns, len(result.weights))}
<h2>Settings</h2><table>{rows}</table></body></html>
"""


def rank_table(selection: ShownSelection) -> str:
    rows = "".join(
        f"<tr><td>{rank}</td><td>{error}</td><td>{stability}</td>"
        f"<td>{'<b>best</b>' if is_best else ''}</td></tr>"
        for rank, error, stability, is_best in selection._rows
    )
    return (
        f'<style>{_STYLE}</style><div class="dnmf"><table><thead><tr><th>rank</th>'
        f"<th>held-out error</th><th>stability</th><th></th></tr></thead><tbody>{rows}</tbody>"
        f"</table>{_text(selection.note)}</div>"
    )
