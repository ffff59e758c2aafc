"""HTML for notebooks and reports, from the files in `templates`, `styles` and `scripts`.

Jinja escapes every value. The scripts put users' text on the page only as text nodes.
"""

import base64
import hashlib
from dataclasses import asdict, dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from dnmf._display import report as records
from dnmf._display.fit_summary import curve_of, facts_of, settings_of
from dnmf._display.report import Report, Words, shortened
from dnmf._display.shown import ShownResult, ShownSelection
from dnmf._matrix.factors import in_memory
from dnmf._types import Names

_CARD_COMPONENTS = 8
_CARD_NAMES = 8
_SCRIPTS = ("elements", "charts", "search", "map", "overview", "topic", "routes")
_DISTINCTIVE_STEP = 4  # of the slider: λ = 0.6, as Sievert and Shirley advise


@dataclass(frozen=True, repr=False)
class Page:
    """A report that a notebook shows. `html` is the whole file."""

    html: str

    def __repr__(self) -> str:
        return f"<dnmf report, {len(self.html):,} characters>"

    def _repr_html_(self) -> str:
        return _render("frame.html", page=self.html)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dnmf._display"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {
        "ensure_ascii": False,
        "allow_nan": False,
        "separators": (",", ":"),
        "default": vars,
    }
    environment.filters |= {"shortened": shortened, "percent": _percent}
    environment.globals["own_file"] = _own_file
    return environment


@cache
def _own_file(path: str) -> Markup:
    return Markup(files("dnmf._display").joinpath(path).read_text("utf-8"))


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def _render(template: str, **values: Any) -> str:
    page = _environment().get_template(template).render(values)
    return page.encode(errors="backslashreplace").decode()  # a name may hold half a surrogate pair


def explorer(result: ShownResult, report: Report) -> str:
    script = Markup("\n").join(_own_file(f"scripts/{name}.js") for name in _SCRIPTS)
    words = Words.of(report.is_text)
    constants = {
        "words": asdict(words),
        "bars": records.BARS,
        "ranked_terms": records.RANKED_TERMS,
        "share_unit": records.SHARE_UNIT,
        "has_names": result.column_names is not None,
    }
    return _render(
        "explorer.html",
        result=result,
        report=report,
        words=words,
        data=vars(report) | constants | {"images": None, "changes": None},  # those are markup
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        slider_steps=records.SLIDER_STEPS,
        slider_start=0 if result._best_ranking == "weight" else _DISTINCTIVE_STEP,
        facts=facts_of(result),
        curve=curve_of(result, 560, 180, is_labelled=True),
        settings=settings_of(result),
    )


def card(result: ShownResult, page: str | None) -> str:
    """A result's summary, which opens its report's `page`."""
    return _render(
        "card.html",
        result=result,
        page=page,
        facts=facts_of(result),
        curve=curve_of(result, 130, 34, is_labelled=False),
        terms=result.top_terms(8, by=result._best_ranking)[:_CARD_COMPONENTS],
    )


def prepared_card(facts: dict[str, str], names: dict[str, Names]) -> str:
    """A prepared matrix: its settings, and its first names where those are known."""
    lines = [
        (kind, in_memory(known[:_CARD_NAMES]).tolist(), len(known) > _CARD_NAMES)
        for kind, known in names.items()
        if known is not None
    ]
    return _render("prepared.html", facts=facts, lines=lines)


def rank_table(selection: ShownSelection) -> str:
    return _render("ranks.html", selection=selection)
