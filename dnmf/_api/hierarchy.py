"""`hierarchy`: its arguments, checked. `_fitting/tree` does the rest."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from dnmf._api.fit import checked_call, fit
from dnmf._api.result import Result, public_result
from dnmf._checks import check_integer, unknown_setting
from dnmf._errors import InputError
from dnmf._fitting.driver import Call
from dnmf._fitting.tree.driver import run_fit_or_tree


def hierarchy(V: object, ranks: Sequence[int], **settings: Any) -> Result:
    """Grow a tree of components from the top: a few areas, and finer topics within each.

    Each parent gets children in proportion to the rows that it leads. W is then solved against all
    leaves at once.

    Parameters
    ----------
    V
        As in `fit`.
    ranks
        The number of topics at each level, from the top, such as (12, 200).
    **settings
        Arguments of `fit`, such as `loss`, `seed`, `client`, `memory_limit` or `output`. A start
        from an earlier tree keeps the ids at every level. `seed_terms`, `solver`, `n_init`, the
        stop and its limits are for the top level. `missing`, `entry_weights`, `fixed`,
        `allow_negative`, `penalty` and `balance` are refused.

    Returns
    -------
    Result
        Its components are the leaves. `parents` and `level` give the rest of the tree.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> states = np.kron(np.eye(4), np.ones((10, 3)))
    >>> types = np.kron(np.eye(2), np.full((20, 8), 2))
    >>> tree = dnmf.hierarchy(np.hstack([types, states]), (2, 4))
    >>> tree.level(0).ids.tolist(), tree.ids.tolist(), tree.parents.tolist()
    ([0, 1], [2, 3, 4, 5], [0, 0, 1, 1])
    """
    call = checked_tree(V, check_ranks("ranks", ranks), **settings)
    return public_result(lambda: run_fit_or_tree(call))


def check_ranks(name: str, given: Any) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable) or not (ranks := list(given)):
        raise InputError(f"{name} must list each level's topics, as (12, 200) does, not {given!r}.")
    ranks = [check_integer(f"Each of {name}", rank) for rank in ranks]
    if any(upper >= lower for upper, lower in pairwise(ranks)):
        raise InputError(f"{name} must rise from the top down, as (12, 200) does, not {given!r}.")
    return ranks


def as_ranks(r: Any) -> list[int]:
    """The ranks of each level, where one number stands for a flat fit."""
    is_listed = isinstance(r, Iterable) and not isinstance(r, str)
    return check_ranks("r", r) if is_listed else [check_integer("r", r)]


def checked_tree(V: object, ranks: list[int], **settings: Any) -> Call:
    known = fit.__kwdefaults__ or {}
    for name in sorted(settings.keys() - known):
        raise unknown_setting(name, known, repr(name), "See help(dnmf.hierarchy).")
    return checked_call(V, ranks[-1], tuple(ranks[:-1]), **settings)
