"""scikit-learn's face on `fit`."""

from typing import Any, ClassVar

import numpy as np

from dnmf._api.estimator import CONSTRAINTS, Estimator, one_of
from dnmf._errors import InputError, warn
from dnmf._solvers import HALS, SOLVERS, Solver
from dnmf._solvers.hals import ShuffledHALS


class NMF(Estimator):
    """`sklearn.decomposition.NMF`, which also takes Zarr and Dask input.

    The attributes are scikit-learn's. docs/scikit-learn.md lists the differences.

    Parameters
    ----------
    n_components, init, beta_loss, tol, max_iter, random_state, alpha_W, alpha_H, l1_ratio, verbose
        As in scikit-learn.
    solver, shuffle
        As in scikit-learn. `solver` may also be the name of any solver of `dnmf.fit`.
    client, memory_limit
        As in `dnmf.fit`.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> X = np.random.default_rng(0).random((20, 6))
    >>> dnmf.NMF(2, random_state=0).fit_transform(X).shape
    (20, 2)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **CONSTRAINTS,
        "solver": one_of("cd", *SOLVERS),
        "shuffle": ["boolean"],
    }
    _is_strict = False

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

    def _validate_params(self) -> None:
        super()._validate_params()
        if self.solver == "cd" and not self._loss.is_least_squares:
            raise InputError(
                f"Invalid beta_loss parameter: solver 'cd' does not handle beta_loss = "
                f"{self.beta_loss!r}. Use solver='mu'."
            )
        if self.solver == "mu" and self.init == "nndsvd":
            warn(
                "The multiplicative update ('mu') solver cannot update zeros present in the "
                "initialization at any speed. Use init='nndsvda' or 'nndsvdar'."
            )

    def _solver(self, seed: int) -> Solver:
        names = {"cd": "e-hals", "mu": "a-mu" if self._loss.is_least_squares else "e-mu"}
        solver = SOLVERS[names.get(self.solver, self.solver)]
        if self.shuffle and isinstance(solver, HALS):
            return ShuffledHALS(**vars(solver), seed=seed)
        if self.shuffle and self.solver != "mu":  # which has no order
            raise InputError(f"shuffle cannot serve solver={self.solver!r}. Use 'cd'.")
        return solver


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: Any = "auto",
    *,
    init: str | None = None,
    update_H: bool = True,
    solver: str = "cd",
    beta_loss: Any = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 200,
    alpha_W: float = 0.0,
    alpha_H: Any = "same",
    l1_ratio: float = 0.0,
    random_state: Any = None,
    verbose: int = 0,
    shuffle: bool = False,
    client: Any = None,
    memory_limit: Any = None,
) -> tuple[Any, Any, int]:
    """`sklearn.decomposition.non_negative_factorization`.

    Parameters
    ----------
    X
        The matrix.
    W, H
        The start, if `init` is "custom".
    update_H
        If false, H stays as it is given, and W is the best one for it.
    n_components, init, beta_loss, tol, max_iter, random_state, alpha_W, alpha_H, l1_ratio, verbose
        As in scikit-learn.
    solver, shuffle, client, memory_limit
        As in `NMF`.

    Returns
    -------
    W, H, n_iter

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> X = np.random.default_rng(0).random((20, 6))
    >>> W, H, n_iter = dnmf.non_negative_factorization(X, n_components=2, random_state=0)
    >>> W.shape, H.shape
    ((20, 2), (2, 6))
    """
    model = NMF(
        n_components,
        init=init,
        solver=solver,
        beta_loss=beta_loss,
        tol=tol,
        max_iter=max_iter,
        random_state=random_state,
        alpha_W=alpha_W,
        alpha_H=alpha_H,
        l1_ratio=l1_ratio,
        verbose=verbose,
        shuffle=shuffle,
        client=client,
        memory_limit=memory_limit,
    )
    model._is_strict = True
    if update_H:
        return model._fit(X, W, H), model.components_, model.n_iter_
    model._validate_params()
    if H is None:
        raise InputError("update_H=False needs H.")
    if W is not None:
        message = "When update_H=False, the provided initial W is not used."
        warn(message, RuntimeWarning)
    with model._opened(X, reset=True) as V:
        model._given_rank(V, H)
        return model._solved(V, np.asarray(H)), H, 1


NMF.__module__ = "dnmf"  # so that a pickle does not depend on where the class lives
