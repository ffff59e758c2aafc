"""What the estimators with scikit-learn's names share.

The messages that programs catch have that library's words.
"""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._api.fit import fit
from dnmf._api.result import factorization_of
from dnmf._checks import optional
from dnmf._errors import AllZeroError, ConvergenceWarning, InputError, ZeroEntryError, warn
from dnmf._fitting.transform import Transformation, transform_rows
from dnmf._inputs.objects import is_instance
from dnmf._inputs.readers import LazySource, open_source, read
from dnmf._losses.loss import Loss
from dnmf._losses.table import loss_named
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.source import Source
from dnmf._prepare.steps import prepared_like
from dnmf._private_apis import parameter_constraints
from dnmf._results.components import Components
from dnmf._session.inputs import Inputs
from dnmf._session.model import Model, check_model
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._starts.start import AsInScikitLearn
from dnmf._store.arrays import as_names
from dnmf._store.preparation import Preparation
from dnmf._workers.resources import Resources

optional("sklearn", "sklearn")

from sklearn import base, exceptions  # noqa: E402
from sklearn.utils import validation  # noqa: E402

Interval, StrOptions = parameter_constraints()

_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")
COUNT = Interval(Integral, 1, None, closed="left")
SHARE = Interval(Real, 0, 1, closed="both")
CONSTRAINTS = {
    "n_components": [COUNT, None, StrOptions({"auto"})],
    "init": [StrOptions({"random", "nndsvd", "nndsvda", "nndsvdar", "custom"}), None],
    "beta_loss": [StrOptions(set(_BETAS)), Real],
    "tol": [_NON_NEGATIVE],
    "max_iter": [COUNT],
    "random_state": ["random_state"],
    "alpha_W": [_NON_NEGATIVE],
    "alpha_H": [_NON_NEGATIVE, StrOptions({"same"})],
    "l1_ratio": [SHARE],
    "verbose": ["verbose"],
    "client": "no_validation",
    "memory_limit": "no_validation",
}


def one_of(*names: str) -> list[Any]:
    return [StrOptions(set(names))]


class Estimator(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """The base of `NMF` and `MiniBatchNMF`: input checks, the whole fit, and `transform`."""

    _parameter_constraints: ClassVar[dict[str, Any]]
    _column_labels: NDArray | None = None  # those that `feature_names_in_` does not hold
    _preparation: Preparation | None = None  # if `prepare` made the fitted X
    _is_strict = True  # about a given W and H: it must have X's dtype, and not be all zero

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        self._fit(X, **params)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Any:
        """Learn the components and return W. `W` and `H` are the start if init="custom"."""
        return self._fit(X, W, H)

    def _fit(self, X: Any, W: Any = None, H: Any = None) -> Any:
        self._validate_params()
        with self._opened(X, reset=True) as V:
            W, converged = self._fit_whole(V, *self._rank_and_start(V, W, H), self.max_iter)
        self._warn_unless(converged)
        return W

    def _solver(self, seed: int) -> str | Solver:
        return self._loss.default_solver

    def _fit_whole(self, V: Source, r: int, init: Any, max_iter: int) -> tuple[Any, bool]:
        seed = validation.check_random_state(self.random_state).randint(2**31 - 1)
        penalty = self._penalty(V.shape)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                result = fit(
                    V,
                    r,
                    solver=self._solver(seed),
                    loss=self._beta,
                    init=AsInScikitLearn(init),
                    seed=seed,
                    max_iter=max_iter,
                    tol=self.tol,
                    penalty=penalty,
                    client=self.client,
                    memory_limit=self.memory_limit,
                    progress=bool(self.verbose),
                )
        except AllZeroError:  # which a fold of a grid search may be
            self._learn(np.zeros((r, V.shape[1]), V.working_dtype()), 0.0, 0)
            return np.zeros((V.shape[0], r), V.working_dtype()), True
        H = np.asarray(result.H)
        if self._loss.is_least_squares:
            W = result.W
            error = result.relative_error * factorization_of(result).norm
        else:
            W, error = self._solved_with_error(V, H)
        self._learn(H, float(error), result.n_iter)
        return W, result.converged

    def _warn_unless(self, converged: bool) -> None:
        if not converged and self.tol > 0:
            warn(
                f"Maximum number of iterations {self.max_iter} reached. Increase it to improve "
                "convergence.",
                exceptions.ConvergenceWarning,
            )

    def _learn(self, H: NDArray, error: float, iterations: int) -> None:
        self.components_ = H
        self.n_components_ = len(H)
        self.reconstruction_err_ = error
        self.n_iter_ = iterations

    def transform(self, X: Any) -> Any:
        """The best W for X, given the components."""
        validation.check_is_fitted(self)
        with self._opened(X, reset=False) as V:
            return self._solved(V, self.components_)

    def _solved(self, V: Source, H: NDArray) -> Any:
        return transform_rows(Inputs(V), self._fitted(V, H), self._resources).W

    def _solved_with_error(self, V: Source, H: NDArray) -> tuple[Any, float]:
        """The W of `transform`, and its error as scikit-learn reports it: √(2 × loss)."""
        solved = transform_rows(Inputs(V), self._fitted(V, H), self._resources, measures_loss=True)
        assert solved.objective is not None
        return solved.W, float(np.sqrt(2 * solved.objective))

    def _fitted(self, V: Source, H: NDArray) -> Transformation:
        """What solves rows for this H.

        The columns need no names, since `_opened` has compared them.
        """
        columns = LabelledAxis("the model", "column", H.shape[1])
        components = Components(H.astype(V.working_dtype(), copy=False), columns)
        return Transformation(components, self._model(V.shape))

    def _model(self, shape: tuple[int, int]) -> Model:
        """The model for a solve on so many rows and columns, with which the penalty grows."""
        return replace(check_model(loss=self._beta), penalty=self._penalty(shape))

    @property
    def _resources(self) -> Resources:
        return Resources(self.client, memory_limit=self.memory_limit)

    @property
    def _beta(self) -> float:
        return _BETAS[self.beta_loss] if self.beta_loss in _BETAS else float(self.beta_loss)

    @property
    def _loss(self) -> Loss:
        return loss_named(self._beta)

    def inverse_transform(self, X: Any) -> Any:
        """X times the components."""
        validation.check_is_fitted(self)
        return (X if sp.issparse(X) or is_lazy(X) else np.asarray(X)) @ self.components_

    @contextmanager
    def _opened(self, X: Any, reset: bool) -> Iterator[Source]:
        preparation = None if reset else self._preparation
        checked = X if is_lazy(X) or preparation else read(self._validated(X, reset))
        with naming_zeros(), open_source(checked, None, self._resources) as V:
            if preparation:
                V = prepared_like(V, preparation, self._resources)
            if reset:
                self._preparation = V.preparation
            self._note_features(X, V, reset)
            yield replace(V, preparation=None)

    def _validated(self, X: Any, reset: bool) -> Any:
        if np.ma.is_masked(X):
            raise InputError('X has masked entries. Fill them in, or use dnmf.fit(missing="nan").')
        labels = _labels_that_scikit_learn_ignores(X)
        X = validation.validate_data(
            self, X, accept_sparse=("csr", "csc"), dtype=[np.float64, np.float32], reset=reset
        )
        validation.check_non_negative(X, "NMF (input X)")
        if reset:
            self._column_labels = labels
            self._preparation = None
        return self._in_fitted_order(X, labels)

    def _in_fitted_order(self, X: Any, labels: NDArray | None) -> Any:
        """X with its columns in the fit's order, if it has the fit's labels in another."""
        fitted = self._column_labels
        if labels is None or fitted is None or sorted(labels) != sorted(fitted):
            return X
        wanted = LabelledAxis("the model", "column", len(fitted), fitted)
        positions = align(wanted, LabelledAxis("X", "column", len(labels), labels))
        return X if positions is None else X[:, positions]

    def _note_features(self, X: Any, V: Source, reset: bool) -> None:
        """Record or compare the columns of a lazy X, as `validate_data` does for other input."""
        if not is_lazy(X):
            return
        names = None if V.column_names is None else np.asarray(V.column_names, object)
        known = getattr(self, "feature_names_in_", None)
        if reset:
            self.n_features_in_ = V.shape[1]
            self._column_labels = None
            self.__dict__.pop("feature_names_in_", None)
            if names is not None:
                self.feature_names_in_ = names
        elif names is not None and known is not None and not np.array_equal(names, known):
            raise InputError("X's column names differ from those in fit. Vectorize it with `like`.")

    def _rank_and_start(self, V: Source, W: Any, H: Any) -> tuple[int, Any]:
        if self.init == "custom":
            if W is None or H is None:
                raise InputError('init="custom" needs W and H, as arguments of fit_transform.')
            r = self._given_rank(V, H)
            self._check_factor("W", W, (V.shape[0], r), V)
            for name, X in (("H", H), ("W", W)):
                if self._is_strict and not np.any(X):
                    raise InputError(f"Array passed to NMF (input {name}) is full of zeros.")
            return r, (W, H)
        if W is not None or H is not None:
            message = "When init!='custom', provided W or H are ignored. Pass init='custom'."
            warn(message, RuntimeWarning)
        r = V.shape[1] if self.n_components in (None, "auto") else self.n_components
        if self.init not in (None, "random") and r > min(V.shape):
            raise InputError(
                f"init = '{self.init}' can only be used when "
                "n_components <= min(n_samples, n_features). Use init='random'."
            )
        return r, self.init or ("nndsvda" if r <= min(V.shape) else "random")

    def _given_rank(self, V: Source, H: Any) -> int:
        r = np.shape(H)[0] if self.n_components == "auto" else self.n_components or V.shape[1]
        self._check_factor("H", H, (r, V.shape[1]), V)
        return r

    def _check_factor(self, name: str, X: Any, shape: tuple[int, int], V: Source) -> None:
        whom = f"NMF (input {name})"
        for which, has, needs in zip(("first", "second"), np.shape(X), shape, strict=False):
            if has != needs:
                raise InputError(
                    f"Array with wrong {which} dimension passed to {whom}. "
                    f"Expected {needs}, but got {has}."
                )
        if not self._is_strict and not isinstance(X, np.ndarray):
            return
        X = np.asarray(X)
        validation.check_non_negative(X, whom)
        if self._is_strict and X.dtype != V.working_dtype():
            raise TypeError(f"{name} should have the same dtype as X. Got {X.dtype}.")

    def _penalty(self, shape: tuple[int, int]) -> Penalty:
        on_w = shape[1] * self.alpha_W
        on_h = shape[0] * (self.alpha_W if self.alpha_H == "same" else self.alpha_H)
        l1 = self.l1_ratio
        l2 = 1 - self.l1_ratio
        return Penalty(l1_w=l1 * on_w, l2_w=l2 * on_w, l1_h=l1 * on_h, l2_h=l2 * on_h)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    _n_components = _n_features_out

    def __sklearn_clone__(self) -> Self:
        """Clone as usual, but share the client, which cannot be copied."""
        bare = copy.copy(self)
        bare.client = None
        return super(Estimator, bare).__sklearn_clone__().set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may outlive the cluster, so it keeps an address but no live client."""
        state = dict(super().__getstate__())
        return state if isinstance(self.client, str) else state | {"client": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _labels_that_scikit_learn_ignores(X: Any) -> NDArray | None:
    """The labels of an xarray's columns, or those of a frame's that are not text."""
    if is_instance(X, "xarray", "DataArray") and X.ndim == 2 and X.dims[1] in X.indexes:
        return as_names(X.indexes[X.dims[1]])
    if is_instance(X, "pandas", "DataFrame") and X.columns.inferred_type != "string":
        return as_names(X.columns)
    return None


def is_lazy(X: Any) -> bool:
    library = type(X).__module__.partition(".")[0]
    is_path_or_prepared = isinstance(X, str | os.PathLike | LazySource)
    return is_path_or_prepared or library in ("zarr", "dask", "sparse", "h5py", "anndata")


@contextmanager
def naming_zeros() -> Iterator[None]:
    """Add scikit-learn's words to the error for a zero under a loss that needs V > 0."""
    try:
        yield
    except ZeroEntryError as error:
        known = "When beta_loss <= 0 and X contains zeros, the solver may diverge."
        raise InputError(f"{known} {error}") from None
