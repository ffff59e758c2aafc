"""`Result.save`: the same store that a fit with `output` leaves."""

from functools import partial
from typing import Any

from dnmf._matrix.factors import slabs
from dnmf._store import results
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._types import Json

SCALARS = ("relative_error", "objective", "n_iter", "converged", "stop_reason", "stationarity")


def save(result: Any, location: Location, overwrite: bool) -> None:
    output = Output(location)
    with output.locked():
        output.refuse_if_taken(overwrite)
        output.claim()
        output.commit_result(partial(_write, result, location))


def _write(result: Any, root: Location, group: Location) -> Json:
    shape = (result.W.shape[0], result.H.shape[1])
    r = result.H.shape[0]
    W, H = results.create_factors(group, shape, r, result.H.dtype)
    for first, rows in slabs(result.W):
        W[first : first + len(rows)] = rows
    for first, rows in slabs(result.H.T):
        H[:, first : first + len(rows)] = rows.T
    results.write_history(group / "history", result.history)
    results.write_cosines(group, result._cosines)
    of_consensus = {}
    if result.stability is not None:
        of_consensus = {"stability": result.stability.tolist(), "starts": result._starts}
    return {
        **of_consensus,
        **result._about_ids,
        **{name: getattr(result, name) for name in (*SCALARS, "settings", "passes")},
        **results.write_vectorizer(group, result._vectorizer),
        **results.write_preparation(group, result._preparation),
        **(result._origin.write(group, root) if result._origin else {}),
        "norm": result._norm,
        "weights": result.weights.tolist(),
        **results.write_labels(group, result.row_names, result.column_names, result._labels),
    }
