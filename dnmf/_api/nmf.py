"""scikit-learn's face on `fit`."""

import copy
import os
import warnings
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from dnmf._api.fit import fit
from dnmf._checks import optional
from dnmf._engine.execution import Execution
from dnmf._errors import AllZeroError, ConvergenceWarning, InputError
from dnmf._matrix.source import Source
from dnmf._run.init import AsInScikitLearn
from dnmf._run.transform import transform
from dnmf._solvers import SOLVERS
from dnmf._solvers.penalty import Penalty
from dnmf._sources.readers import open_source, read

optional("sklearn", "sklearn")

from sklearn import base, exceptions  # noqa: E402
from sklearn.utils import validation  # noqa: E402
from sklearn.utils._param_validation import Interval, StrOptions  # noqa: E402

_SOLVERS = {**{name: name for name in SOLVERS}, "cd": "e-hals", "mu": "a-mu"}
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")


class NMF(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """`sklearn.decomposition.NMF` for the Frobenius loss, which also takes Zarr and Dask input.

    The parameters and attributes are scikit-learn's; `client` and `memory_limit` are as in
    `dnmf.fit`. The differences are listed in docs/scikit-learn.md.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "n_components": [Interval(Integral, 1, None, closed="left"), None, StrOptions({"auto"})],
        "init": [StrOptions({"random", "nndsvd", "nndsvda", "nndsvdar", "custom"}), None],
        "solver": [StrOptions(set(_SOLVERS))],
        "beta_loss": [StrOptions({"frobenius", "kullback-leibler", "itakura-saito"}), Real],
        "tol": [_NON_NEGATIVE],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "random_state": ["random_state"],
        "alpha_W": [_NON_NEGATIVE],
        "alpha_H": [_NON_NEGATIVE, StrOptions({"same"})],
        "l1_ratio": [Interval(Real, 0, 1, closed="both")],
        "verbose": ["verbose"],
        "shuffle": ["boolean"],
        "client": "no_validation",
        "memory_limit": "no_validation",
    }

    def __init__(
        self,
        n_components: Any = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: Any = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: Any = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        client: Any = None,
        memory_limit: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.client = client
        self.memory_limit = memory_limit

    def fit(self, X: Any, y: Any = None, **params: Any) -> "NMF":
        self._fit(X, **params)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Any:
        """Learn the components and return W. `W` and `H` are the start if init="custom"."""
        return self._fit(X, W, H)

    def _fit(self, X: Any, W: Any = None, H: Any = None) -> Any:
        self._validate_params()
        self._refuse_unsupported()
        with open_source(self._checked(X, reset=True), None, self.memory_limit) as V:
            self._note_features(X, V, reset=True)
            r, init = self._rank_and_start(V.shape, W, H)
            seed = validation.check_random_state(self.random_state).randint(2**31 - 1)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    result = fit(
                        V,
                        r,
                        solver=_SOLVERS[self.solver],
                        init=AsInScikitLearn(init),
                        seed=seed,
                        max_iter=self.max_iter,
                        tol=self.tol,
                        penalty=self._penalty(V.shape),
                        client=self.client,
                        memory_limit=self.memory_limit,
                        progress=bool(self.verbose),
                    )
            except AllZeroError:  # which a fold of a grid search may be
                self._learn(np.zeros((r, V.shape[1]), V.working_dtype()), 0.0, 0)
                return np.zeros((V.shape[0], r), V.working_dtype())
        if not result.converged and self.tol > 0:
            message = f"Stopped at max_iter={self.max_iter}. Raise it to improve convergence."
            warnings.warn(message, exceptions.ConvergenceWarning, stacklevel=3)
        self._learn(np.asarray(result.H), result.relative_error * result._norm, result.n_iter)
        return result.W

    def _learn(self, H: Any, error: float, iterations: int) -> None:
        self.components_, self.n_components_ = H, len(H)
        self.reconstruction_err_, self.n_iter_ = error, iterations

    def transform(self, X: Any) -> Any:
        """The best W for X, given the components."""
        validation.check_is_fitted(self)
        with open_source(self._checked(X, reset=False), None, self.memory_limit) as V:
            self._note_features(X, V, reset=False)
            H = self.components_.astype(V.working_dtype(), copy=False)
            execution = Execution(self.client, memory_limit=self.memory_limit)
            return transform(V, H, None, self._penalty(V.shape), execution, None)[0]

    def inverse_transform(self, X: Any) -> Any:
        """X times the components."""
        validation.check_is_fitted(self)
        return (X if sp.issparse(X) or _is_lazy(X) else np.asarray(X)) @ self.components_

    def _refuse_unsupported(self) -> None:
        refusals = {
            "beta_loss": (self.beta_loss not in ("frobenius", 2), 'Only "frobenius" is.'),
            "init": (self.init == "nndsvdar", 'Use "nndsvda".'),
            "shuffle": (self.shuffle, "Components are updated in order."),
        }
        for name, (refused, remedy) in refusals.items():
            if refused:
                raise InputError(f"{name}={getattr(self, name)!r} is not supported. {remedy}")

    def _checked(self, X: Any, reset: bool) -> Any:
        if _is_lazy(X):
            return X
        X = validation.validate_data(
            self, X, accept_sparse=("csr", "csc"), dtype=[np.float64, np.float32], reset=reset
        )
        validation.check_non_negative(X, "NMF (input X)")
        return read(X)

    def _note_features(self, X: Any, V: Source, reset: bool) -> None:
        """For lazy input, what `validate_data` does for the rest."""
        if not _is_lazy(X):
            return
        names = None if V.column_names is None else np.asarray(V.column_names, object)
        known = getattr(self, "feature_names_in_", None)
        if reset:
            self.n_features_in_ = V.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if names is not None:
                self.feature_names_in_ = names
        elif names is not None and known is not None and not np.array_equal(names, known):
            raise InputError("X's column names differ from those in fit. Vectorize it with `like`.")

    def _rank_and_start(self, shape: tuple[int, int], W: Any, H: Any) -> tuple[int, Any]:
        r = shape[1] if self.n_components in (None, "auto") else self.n_components
        if self.init == "custom":
            if W is None or H is None:
                raise InputError('init="custom" needs W and H, as arguments of fit_transform.')
            return len(H) if self.n_components == "auto" else r, (W, H)
        if W is not None or H is not None:
            warnings.warn('W and H are ignored unless init="custom".', RuntimeWarning, stacklevel=4)
        if self.init not in (None, "random") and r > min(shape):
            raise InputError(
                f"init={self.init!r} needs n_components <= min(n_samples, n_features)."
            )
        return r, self.init or ("nndsvda" if r <= min(shape) else "random")

    def _penalty(self, shape: tuple[int, int]) -> Penalty:
        on_w = shape[1] * self.alpha_W
        on_h = shape[0] * (self.alpha_W if self.alpha_H == "same" else self.alpha_H)
        l1, l2 = self.l1_ratio, 1 - self.l1_ratio
        return Penalty(l1_w=l1 * on_w, l2_w=l2 * on_w, l1_h=l1 * on_h, l2_h=l2 * on_h)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_clone__(self) -> "NMF":
        """A clone shares the client, which cannot be copied."""
        bare = copy.copy(self)
        bare.client = None
        return super(NMF, bare).__sklearn_clone__().set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may outlive the cluster, so it keeps an address but no live client."""
        state = dict(super().__getstate__())
        return state if isinstance(self.client, str) else state | {"client": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_lazy(X: Any) -> bool:
    library = type(X).__module__.partition(".")[0]
    return isinstance(X, str | os.PathLike) or (
        library in ("zarr", "dask", "sparse") and not hasattr(X, "columns")
    )


NMF.__module__ = "dnmf"  # so that a pickle does not depend on where the class lives
