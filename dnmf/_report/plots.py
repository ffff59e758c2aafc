"""Matplotlib plots. Each takes axes, or makes them, and returns them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice, optional
from dnmf._errors import InputError
from dnmf._fitting.rank.choice import RankComparison
from dnmf._report.pages import followed
from dnmf._results.record import Factorization
from dnmf._results.views import shown, shown_for_each
from dnmf._store.lazy import for_the_user
from dnmf._topics.prevalence import Prevalence

_PANELS = 12
_PANELS_IN_A_ROW = 4
_LINES = 8
_HEAT_MAP_LINES = 40  # on either side


def _subplots(*grid: int, **options: Any) -> Any:
    return optional("matplotlib.pyplot", "plot").subplots(*grid, layout="constrained", **options)[1]


def _literal(text: object) -> str:
    """The text with its dollar signs escaped, or Matplotlib would set it as mathematics."""
    return str(text).replace("$", r"\$")


def _title(result: Factorization, place: int, otherwise: str | None) -> str:
    number = int(result.ids[place])
    name = result.presentation.name_of(number) or otherwise
    return f"component {number}" if name is None else _literal(f"{number}: {name}"[:40])


def convergence(
    results: Sequence[Factorization], ax: Any, x: str, labels: Sequence[str] | None
) -> Any:
    check_choice("x", x, ("iteration", "seconds"))
    labels = labels or [f"{each.settings['solver']}, r={len(each.weights)}" for each in results]
    if len(labels) != len(results):
        raise InputError(f"There are {len(labels)} labels for {len(results)} results.")
    ax = _subplots() if ax is None else ax
    field = followed(results[0])
    for result, label in zip(results, labels, strict=True):
        errors = [record[field] for record in result.history]
        marker = "." if len(errors) < 40 else ""
        ax.plot(
            [record[x] for record in result.history], errors, marker=marker, label=_literal(label)
        )
    errors = [record[field] for result in results for record in result.history]
    if errors and 0 < 20 * min(errors) < max(errors):
        ax.set_yscale("log")
    if x == "iteration":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=x, ylabel=field.replace("_", " "))
    ax.legend(frameon=False)
    return ax


def top_terms(
    result: Factorization, k: int, by: str, components: Sequence[int] | None, ax: Any
) -> Any:
    """`components` are places among the fitted ones, so a hidden topic can be asked for."""
    topics = shown(result) if components is None else shown_for_each(result)
    ranked = topics.scored_terms(k, by)
    room = _PANELS if ax is None else np.size(ax)
    chosen = list(range(min(room, len(ranked))) if components is None else components)
    if not chosen or not all(0 <= each < len(ranked) for each in chosen):
        raise InputError(f"components must be numbers from 0 to {len(ranked) - 1}, not {chosen}.")
    if ax is None:
        columns = min(len(chosen), _PANELS_IN_A_ROW)
        rows = math.ceil(len(chosen) / columns)
        height = 0.7 + 0.2 * max(map(len, ranked))
        ax = _subplots(rows, columns, figsize=(3 * columns, height * rows), squeeze=False)
        for unused in ax.flat[len(chosen) :]:
            unused.set_axis_off()
    if np.size(ax) < len(chosen):
        raise InputError(f"There are {np.size(ax)} axes for {len(chosen)} components.")
    for panel, component in zip(np.ravel(ax), chosen, strict=False):
        terms = ranked[component]
        panel.barh(range(len(terms)), [weight for _, weight in terms])
        panel.set_yticks(range(len(terms)), [_literal(str(term)[:30]) for term, _ in terms])
        panel.set_title(_title(topics, component, None), fontsize="medium")
        panel.yaxis.set_inverted(True)
        panel.spines[["top", "right"]].set_visible(False)
    return ax


def prevalence(
    result: Factorization, found: Prevalence, components: Sequence[int] | None, ax: Any
) -> Any:
    ids = result.ids.tolist()
    room = _LINES if found.has_a_scale else _HEAT_MAP_LINES
    wanted = ids[:room] if components is None else list(components)
    if not wanted or not set(wanted) <= set(ids):
        raise InputError(f"components must be among the result's ids, and {wanted} are not.")
    chosen = list(map(ids.index, wanted))
    terms = result.top_terms(3, by=result.best_ranking)
    is_named = result.column_names is not None
    titles = [_title(result, at, ", ".join(terms[at]) if is_named else None) for at in chosen]
    draw = _lines if found.has_a_scale else _heat_map
    return draw(found, 100 * found.shares[:, chosen], titles, ax)


def _lines(found: Prevalence, percents: NDArray, titles: list[str], ax: Any) -> Any:
    ax = _subplots(figsize=(9, 4.5)) if ax is None else ax
    known = [key for key in found.keys if key is not None]
    for own, title in zip(percents.T, titles, strict=True):
        ax.plot(known, own[: len(known)], marker="." if len(known) < 40 else "", label=title)
    column = _literal(found.column)
    if len(known) < len(found.keys):
        column += f" (not drawn: {found.rows[-1]:,} rows without it)"
    ax.set(xlabel=column, ylabel="share, %", ylim=(0, None))
    if all(isinstance(key, int) for key in known):
        ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _heat_map(found: Prevalence, percents: NDArray, titles: list[str], ax: Any) -> Any:
    groups = np.sort(np.argsort(-found.rows, kind="stable")[:_HEAT_MAP_LINES])
    size = 5 + 0.3 * len(groups), 2 + 0.22 * len(titles)
    ax = _subplots(figsize=size) if ax is None else ax
    image = ax.imshow(percents[groups].T, cmap="Blues", vmin=0, aspect="auto")
    labels = [_literal(label[:30]) for label in np.array(found.labels, object)[groups]]
    ax.set_xticks(range(len(groups)), labels, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(titles)), titles)
    some = f" (the {len(groups)} largest of {len(found.rows):,})" * (len(groups) < len(found.rows))
    ax.set_xlabel(_literal(found.column) + some)
    ax.figure.colorbar(image, ax=ax, label="share, %")
    return ax


def images(
    result: Factorization, shape: tuple[int, int], factor: str | None, order: Any, ax: Any
) -> Any:
    """Draw the components as one mosaic, each scaled to its own maximum."""
    check_choice("order", order, ("C", "F"))
    sides = {"H": for_the_user(result.H), "W": for_the_user(result.W).T}
    if factor is not None:
        sides = {factor: sides[check_choice("factor", factor, sides)]}
    fitting = [X for X in sides.values() if len(shape) == 2 and X.shape[1] == math.prod(shape)]
    if not fitting:
        sizes = " and ".join(f"{X.shape[1]} in {name}" for name, X in sides.items())
        raise InputError(f"An image of shape {shape} does not match the components' {sizes}.")
    components = np.asarray(fitting[0])
    height, width = shape
    columns = min(math.ceil(math.sqrt(len(components) * height / width)), len(components))
    rows = math.ceil(len(components) / columns)
    gap = max(width // 20, 1)
    mosaic = np.full((rows * (height + gap) - gap, columns * (width + gap) - gap), np.nan)
    for index, pixels in enumerate(components):
        top = index // columns * (height + gap)
        left = index % columns * (width + gap)
        image = pixels.reshape(shape, order=order) / (pixels.max() or 1)
        mosaic[top : top + height, left : left + width] = image
    ax = _subplots(figsize=(6, 6)) if ax is None else ax
    ax.imshow(mosaic, cmap="gray", interpolation="nearest")
    ax.set_axis_off()
    return ax


def consensus(result: Factorization, ax: Any) -> Any:
    assert result.cosines is not None and result.stability is not None
    r = len(result.weights)
    fixed = int(result.settings.get("fixed", "0").partition(":")[0])
    ax = _subplots(figsize=(7.5, 6)) if ax is None else ax
    extent = fixed - 0.5, r - 0.5, r - 0.5, fixed - 0.5
    image = ax.imshow(result.cosines, vmax=1, extent=extent, interpolation="nearest")
    ticks = range(fixed, r, math.ceil((r - fixed) / 25))
    ax.set_xticks(ticks[:: 1 + (len(ticks) > 15)])
    ax.set_yticks(ticks, [f"{k} ({result.stability[k]:.2f})" for k in ticks])
    ax.set(xlabel="component", ylabel="component (stability)")
    ax.set_title(f"The components of {result.starts} starts, grouped")
    ax.figure.colorbar(image, ax=ax, label="cosine", shrink=0.8)
    return ax


def ranks(selection: RankComparison, ax: Any) -> Any:
    ax = _subplots() if ax is None else ax
    ax.plot(selection.ranks, selection.errors, "o-", color="C0")
    if selection.spread:
        bars = 2 * np.array(selection.spread)
        ax.errorbar(selection.ranks, selection.errors, bars, fmt="none", color="C0", capsize=4)
    ax.axvline(selection.best, color="gray", linestyle=":")
    doubt = "" if selection.clear else " (no clear minimum)"
    ax.set(xlabel="rank", title=f"best: {selection.best}{doubt}")
    ax.set_ylabel("held-out error ± 2 standard errors", color="C0")
    ax.locator_params(axis="x", integer=True)
    twin = ax.twinx()
    twin.plot(selection.ranks, selection.stability, "s--", color="C1")
    twin.set_ylim(0, 1.05)
    twin.set_ylabel("stability across starts", color="C1")
    if selection.coherence:
        twin.plot(selection.ranks, selection.coherence, "^:", color="C2")
        twin.set_ylim(min(0, *(each - 0.05 for each in selection.coherence)), 1.05)
        twin.set_ylabel("stability across starts; coherence", color="black")
        twin.legend(twin.lines, ["stability", "coherence"], loc="center right")
    return ax
