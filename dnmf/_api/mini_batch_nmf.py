"""scikit-learn's face on the online update."""

import os
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from dnmf._api.estimator import CONSTRAINTS, COUNT, SHARE, Estimator, is_lazy, naming_zeros
from dnmf._errors import InputError
from dnmf._fitting.online import RunningSums, absorb_batch
from dnmf._inputs.readers import read
from dnmf._matrix.in_memory import is_sparse, to_scipy
from dnmf._starts.sample.drawing import Lines

_START_ITERATIONS = 20
_MUCH_NEW = 0.1  # of the rows so far
_MOST_STEPS_BETWEEN_EXCHANGES = 8
_START_ROWS = 10  # for each component; a start on fewer rows may miss a component for good


class MiniBatchNMF(Estimator):
    """`sklearn.decomposition.MiniBatchNMF`: components from running sums over batches of rows.

    The attributes are scikit-learn's. docs/scikit-learn.md lists the differences.

    Parameters
    ----------
    n_components, init, beta_loss, tol, max_iter, random_state, alpha_W, alpha_H, l1_ratio, verbose
        As in scikit-learn.
    batch_size, max_no_improvement, forget_factor
        As in scikit-learn.
    fresh_restarts, fresh_restarts_max_iter, transform_max_iter
        Accepted as in scikit-learn.
    client, memory_limit
        As in `dnmf.fit`.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> X = np.random.default_rng(0).random((20, 6))
    >>> model = dnmf.MiniBatchNMF(2, random_state=0)
    >>> model.partial_fit(X[:10]).partial_fit(X[10:]).components_.shape
    (2, 6)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **CONSTRAINTS,
        "batch_size": [COUNT],
        "max_no_improvement": [COUNT, None],
        "forget_factor": [SHARE],
        "fresh_restarts": ["boolean"],
        "fresh_restarts_max_iter": [COUNT],
        "transform_max_iter": [COUNT, None],
    }
    # The first rows of a stream, while they are too few for a start, and how many the start saw.
    _first_rows: Lines | None = None
    _rows_at_start = 0
    n_steps_: int

    def __init__(
        self,
        n_components: Any = "auto",
        *,
        init: str | None = None,
        batch_size: int = 1024,
        beta_loss: Any = "frobenius",
        tol: float = 1e-4,
        max_no_improvement: int | None = 10,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: Any = "same",
        l1_ratio: float = 0.0,
        forget_factor: float = 0.7,
        fresh_restarts: bool = False,
        fresh_restarts_max_iter: int = 30,
        transform_max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        client: Any = None,
        memory_limit: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.batch_size = batch_size
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.forget_factor = forget_factor
        self.fresh_restarts = fresh_restarts
        self.fresh_restarts_max_iter = fresh_restarts_max_iter
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.client = client
        self.memory_limit = memory_limit

    def partial_fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Update the components with these rows. `W` and `H` start a model with init="custom"."""
        if isinstance(X, str | os.PathLike):
            raise InputError("partial_fit takes a batch of rows. Give a stored matrix to fit.")
        X = X.compute() if hasattr(X, "compute") else X
        is_first = not hasattr(self, "components_")
        self._validate_params()
        X = self._validated(to_scipy(X) if is_sparse(X) else X, reset=is_first)
        X = sp.csr_array(X) if sp.issparse(X) else X
        with naming_zeros():
            if is_first or not self.components_.any():
                self._begin_stream(X, W, H)
            else:
                self._go_on_with(X)
        return self

    def _begin_stream(self, X: Lines, W: Any, H: Any) -> None:
        V = read(X)
        r, init = self._rank_and_start(V, W, H)
        self._first_rows = None
        if self.init != "custom":
            self._hold(X, r)
        self._rows_at_start = X.shape[0]
        self._begin(X, r, init)
        self._absorb_all(X)
        self.n_iter_ = getattr(self, "n_iter_", 0)
        _, self.reconstruction_err_ = self._solved_with_error(V, self.components_)

    def _go_on_with(self, X: Lines) -> None:
        r = self.n_components_
        if self.n_components not in (None, "auto", r):
            raise InputError(
                f"n_components was {r} so far, and partial_fit cannot change it to "
                f"{self.n_components}. Set it back, or begin again with fit or a clone."
            )
        if self._sums_beta != self._beta:  # the sums of one loss mean nothing to another
            W, _ = self._solved_with_error(read(X), self.components_)
            steps = self.n_steps_
            self._sums_of_whole(W)
            self.n_steps_ = steps
        if self._first_rows is None:
            self._absorb_all(X)
            return

        rows = _stacked(self._first_rows, X)
        self._hold(rows, r)
        if self._first_rows is not None and rows.shape[0] < 2 * self._rows_at_start:
            self._absorb_all(X)
            return
        # Start again on all rows so far, which tell more than those that the start saw.
        steps = self.n_steps_
        error = self.reconstruction_err_
        self._begin(rows, r, self.init or "nndsvda")
        self._absorb_all(rows)
        self._rows_at_start = rows.shape[0]
        self.n_steps_ = steps + len(range(0, X.shape[0], self.batch_size))
        self.reconstruction_err_ = error

    def _hold(self, rows: Lines, r: int) -> None:
        """Keep a copy of the rows that are not empty, until there are enough for a start."""
        is_filled = np.asarray(rows.sum(axis=1)) > 0
        is_enough = np.count_nonzero(is_filled) >= _START_ROWS * r
        self._first_rows = None if is_enough else rows[np.flatnonzero(is_filled)]

    def _absorb_all(self, X: Lines) -> None:
        for first in range(0, X.shape[0], self.batch_size):
            self._absorb(X[first : first + self.batch_size], np.inf)
        self._publish()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases did not record which loss the sums are for."""
        super().__setstate__(state)
        if "_sums" in state and "_sums_beta" not in state:
            self._sums_beta = self._beta

    def _fit(self, X: Any, W: Any = None, H: Any = None) -> Any:
        self._first_rows = None
        if is_lazy(X):
            W = super()._fit(X, W, H)
            self._sums_of_whole(W)
            self.n_steps_ = self.n_iter_
            return W
        self._validate_params()
        X = self._validated(X, reset=True)
        X = X.tocsr() if sp.issparse(X) else X
        with naming_zeros():
            V = read(X)
            r, init = self._rank_and_start(V, W, H)
            if X.shape[0] <= self.batch_size:
                W, converged = self._fit_whole(V, r, init, self.max_iter)
                self._sums_of_whole(W)
                self.n_steps_ = self.n_iter_
            else:
                self._begin(X[: max(self.batch_size, _START_ROWS * r)], r, init)
                converged = self._cycle(X)
                self._publish()
                W, self.reconstruction_err_ = self._solved_with_error(V, self.components_)
        self._warn_unless(converged)
        return W

    def _begin(self, X: Lines, r: int, init: Any) -> None:
        """Fit the first components on these rows.

        Text gets spare components, since its first rows do not tell which will matter.
        """
        if isinstance(init, tuple):
            H = np.asarray(init[1])
        else:
            width = (
                max(r, min(2 * r, X.shape[1]))
                if sp.issparse(X) and self._loss.is_least_squares
                else r
            )
            init = init if width <= min(X.shape) else "random"
            self._fit_whole(read(X), width, init, _START_ITERATIONS)
            H = self.components_
        self._start_sums(H)
        self.n_components_ = r
        self.n_steps_ = 0

    def _start_sums(self, H: np.ndarray) -> None:
        # A plain dict, so that a pickle does not depend on where a class lives.
        self._sums = vars(RunningSums.starting_at(np.array(H.T, order="C"), self._loss))
        self._sums_beta = self._beta
        self._rows_seen = 0
        self.n_steps_ = 0

    def _sums_of_whole(self, W: Any) -> None:
        """Set the sums as if the rows of a finished fit had come as batches."""
        self._start_sums(self.components_)
        gram = np.asarray(W.T @ W, float)
        totals = np.asarray(W.sum(axis=0, dtype=float))
        self._sums = vars(RunningSums(**self._sums).as_if_fitted(gram, totals, len(W), self._loss))
        self._rows_seen = len(W)

    def _absorb(self, batch: Lines, all_rows: float) -> float:
        """Add one batch to the sums, and give its loss.

        `forget_factor` discounts the past each time the rows grow tenfold, and then once a pass.
        """
        rows = batch.shape[0]
        seen = max(self._rows_seen, 1)
        age = np.log10(1 + rows / seen) if seen < all_rows else rows / all_rows
        model = self._model(batch.shape)
        online = RunningSums(**self._sums)
        online, loss = absorb_batch(
            online, batch, float(self.forget_factor**age), model, self._resources
        )
        is_penalised = self.alpha_W or model.penalty.l1_h or model.penalty.l2_h
        # A batch that adds little to the rows so far can wait, since the sums keep its errors.
        is_due = rows >= _MUCH_NEW * seen or self.n_steps_ % _MOST_STEPS_BETWEEN_EXCHANGES == 0
        if self._loss.is_least_squares and not is_penalised and is_due:
            online = online.with_missed_columns()
        self._sums = vars(online)
        self._rows_seen += rows
        self.n_steps_ += 1
        return loss

    def _cycle(self, X: Lines) -> bool:
        """Pass over X again and again, and tell whether that converged.

        It has once a pass gains under `tol`, or `max_no_improvement` batches in a row are fitted no
        better than in the pass before.
        """
        firsts = range(0, X.shape[0], self.batch_size)
        losses = np.full(len(firsts), np.inf)
        unimproved = 0
        for done in range(self.max_iter):
            before = losses.sum()
            self.n_iter_ = done + 1
            for index, first in enumerate(firsts):
                loss = self._absorb(X[first : first + self.batch_size], X.shape[0])
                unimproved = (unimproved + 1) * (loss >= losses[index])
                losses[index] = loss
                if unimproved == self.max_no_improvement:
                    return True
            if self.verbose:
                print(f"Pass {done + 1}: the batches' losses sum to {losses.sum():.6g}")
            if self.tol and abs(before - losses.sum()) <= self.tol * losses.sum():
                return True
        return False

    def _publish(self) -> None:
        """Set `components_` from the sums."""
        self.components_ = np.array(
            RunningSums(**self._sums).components(self.n_components_).T, order="C"
        )


def _stacked(earlier: Lines, later: Lines) -> Lines:
    if sp.issparse(earlier) or sp.issparse(later):
        return sp.vstack([sp.csr_array(earlier), sp.csr_array(later)], "csr")
    return np.concatenate([earlier, later])


MiniBatchNMF.__module__ = "dnmf"
