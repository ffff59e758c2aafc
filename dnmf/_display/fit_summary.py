"""How a fit went, as a card and a report tell it."""

from dataclasses import dataclass

from dnmf._display.shown import ShownResult

_MOST_POINTS = 400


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


def followed(result: ShownResult) -> str:
    """The field of the records that the fit lowers."""
    return "objective" if "loss" in result.settings else "relative_error"


def facts_of(result: ShownResult) -> dict[str, str]:
    n, r = result.W.shape
    m = result.H.shape[1]
    seconds = result.history[-1].seconds if result.history else 0
    iterations = f"{result.n_iter} iteration{'s' * (result.n_iter != 1)}"
    steps = f"{result._starts} starts" if result._starts else iterations
    ending = "converged" if result.converged else f"stopped: {result.stop_reason}"
    return {
        "W": f"{n:,} × {r}",
        "H": f"{r} × {m:,}",
        "relative error": f"{result.relative_error:.5g}",
        **_loss(result),
        f"{steps}, {seconds:.3g} s": ending,
    }


def _loss(result: ShownResult) -> dict[str, str]:
    if (loss := result.settings.get("loss")) is None:
        return {"explained": f"{1 - result.relative_error**2:.2%}"}
    name = loss.upper() if isinstance(loss, str) else f"β = {loss:g}"
    return {f"{name} divergence": f"{result.objective:.6g}"}


def settings_of(result: ShownResult) -> dict[str, object]:
    penalty = ", ".join(f"{k}={v:g}" for k, v in result.settings["penalty"].items() if v)
    settings = {**result.settings, "penalty": penalty or None}
    return {name: "none" if value is None else value for name, value in settings.items()}


def curve_of(result: ShownResult, width: int, height: int, is_labelled: bool) -> Curve | None:
    """None if there are too few iterations."""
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
