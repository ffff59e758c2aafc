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

from dnmf._fitting.rank.choice import RankComparison, table_cells
from dnmf._report import records as records
from dnmf._report.records import Report, Words, shortened
from dnmf._results.record import Factorization
from dnmf._store.lazy import in_memory
from dnmf._types import Names

_MOST_POINTS = 400

_CARD_COMPONENTS = 8
_CARD_NAMES = 8
_SCRIPTS = (
    *("elements", "view", "groups", "charts", "search", "map", "tree", "marks", "overview"),
    *("documents", "topic", "edits", "routes"),
)
_DISTINCTIVE_STEP = 4  # of the slider: λ = 0.6, as Sievert and Shirley advise


@dataclass(frozen=True)
class Curve:
    """The error by iteration, in the coordinates of its picture."""

    width: int
    height: int
    left: int
    bottom: int
    points: str
    low: float
    high: float
    is_labelled: bool


def followed(result: Factorization) -> str:
    """The field of the records that the fit lowers."""
    return "objective" if "loss" in result.settings else "relative_error"


def facts_of(result: Factorization) -> dict[str, str]:
    n, r = result.W.shape
    m = result.H.shape[1]
    seconds = result.history[-1].seconds if result.history else 0
    iterations = f"{result.n_iter} iteration{'s' * (result.n_iter != 1)}"
    steps = f"{result.starts} starts" if result.starts else iterations
    ending = "converged" if result.converged else f"stopped: {result.stop_reason}"
    return {
        "W": f"{n:,} × {r}",
        "H": f"{r} × {m:,}",
        "relative error": f"{result.relative_error:.5g}",
        **_loss(result),
        f"{steps}, {seconds:.3g} s": ending,
    }


def _loss(result: Factorization) -> dict[str, str]:
    if (loss := result.settings.get("loss")) is None:
        return {"explained": f"{1 - result.relative_error**2:.2%}"}
    name = loss.upper() if isinstance(loss, str) else f"β = {loss:g}"
    return {f"{name} divergence": f"{result.objective:.6g}"}


def settings_of(result: Factorization) -> dict[str, object]:
    penalty = ", ".join(f"{k}={v:g}" for k, v in result.settings["penalty"].items() if v)
    settings = {**result.settings, "penalty": penalty or None}
    return {name: "none" if value is None else value for name, value in settings.items()}


def curve_of(result: Factorization, width: int, height: int, is_labelled: bool) -> Curve | None:
    """The curve of the fit's error, or None if there are too few iterations."""
    records = result.history[:: max(len(result.history) // _MOST_POINTS, 1)] + result.history[-1:]
    if len(records) < 3:
        return None
    errors = [record[followed(result)] for record in records]
    low, high = min(errors), max(errors)
    left, bottom = (76, height - 22) if is_labelled else (0, height - 2)
    points = " ".join(
        f"{left + (width - left) * (record.iteration - 1) / (result.n_iter - 1):.1f},"
        f"{bottom - (bottom - 6) * (error - low) / (high - low or 1):.1f}"
        for record, error in zip(records, errors, strict=True)
    )
    return Curve(width, height, left, bottom, points, low, high, is_labelled)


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
        loader=jinja2.PackageLoader("dnmf._report"),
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
    return Markup(files("dnmf._report").joinpath(path).read_text("utf-8"))


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def _render(template: str, **values: Any) -> str:
    page = _environment().get_template(template).render(values)
    return page.encode(errors="backslashreplace").decode()  # a name may hold half a surrogate pair


def explorer(result: Factorization, report: Report) -> str:
    script = Markup("\n").join(_own_file(f"scripts/{name}.js") for name in _SCRIPTS)
    words = Words.of(report.is_text)
    learned = result.vocabulary.vectorizer.summary_of_learned if result.vocabulary else {}
    constants = {
        "words": asdict(words),
        "bars": records.BARS,
        "ranked_terms": records.RANKED_TERMS,
        "share_unit": records.SHARE_UNIT,
        "image_lines": report.images and ("columns" if report.images.along == "rows" else "rows"),
        "has_names": result.column_names is not None,
    }
    return _render(
        "explorer.html",
        result=result,
        report=report,
        words=words,
        data=vars(report) | constants | {"images": None},  # those are markup
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        slider_steps=records.SLIDER_STEPS,
        slider_start=0 if result.best_ranking == "weight" else _DISTINCTIVE_STEP,
        facts=facts_of(result),
        curve=curve_of(result, 560, 180, is_labelled=True),
        settings=settings_of(result),
        boilerplate=learned.get("boilerplate"),
    )


def card(result: Factorization, page: str | None) -> str:
    """A result's summary, which opens its report's `page`."""
    return _render(
        "card.html",
        result=result,
        page=page,
        facts=facts_of(result),
        curve=curve_of(result, 130, 34, is_labelled=False),
        terms=result.top_terms(8, by=result.best_ranking)[:_CARD_COMPONENTS],
    )


def prepared_card(facts: dict[str, str], names: dict[str, Names]) -> str:
    """A prepared matrix: its settings, and its first names where those are known."""
    lines = [
        (kind, in_memory(known[:_CARD_NAMES]).tolist(), len(known) > _CARD_NAMES)
        for kind, known in names.items()
        if known is not None
    ]
    return _render("prepared.html", facts=facts, lines=lines)


def rank_table(selection: RankComparison) -> str:
    return _render("ranks.html", selection=selection, table=table_cells(selection))
