"""Non-negative matrix factorization, V ≈ WH, for matrices too big for memory.

To read the source, begin with `_discover.py` and `_nightly.py`, which take the whole job through
the public calls in `_api`. `_text` turns text into a matrix, `_fitting` takes a fit from its
arguments to its result, and `_report` shows that. Within a fit, `_starts` begins, `_loop` iterates
and `_engine` passes over V; `_requests.py` is where the last two meet. `_workers` runs work on
threads or a cluster. `_tagging` serves a saved model.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from dnmf._errors import ConvergenceWarning, InputError
from dnmf._moved import install_stand_ins as _install_stand_ins
from dnmf._version import __version__ as __version__

if _TYPE_CHECKING:
    from dnmf._api.consensus import consensus
    from dnmf._api.convert import convert
    from dnmf._api.fit import fit
    from dnmf._api.hierarchy import hierarchy
    from dnmf._api.load import load
    from dnmf._api.mini_batch_nmf import MiniBatchNMF as MiniBatchNMF
    from dnmf._api.nmf import NMF as NMF
    from dnmf._api.nmf import non_negative_factorization as non_negative_factorization
    from dnmf._api.open_matrix import open_matrix
    from dnmf._api.prepare import prepare
    from dnmf._api.result import Result
    from dnmf._api.select_rank import select_rank
    from dnmf._api.vectorize import vectorize
    from dnmf._discover import discover
    from dnmf._solvers import BPP, GZ, HALS, MU, PG, ActiveSet, Additive, DirectPG, Newton
    from dnmf._solvers.penalty import Penalty
    from dnmf._tagging.tagger import load_model

_install_stand_ins()

# Public too, but left out of `__all__` so that `import *` works without scikit-learn.
_SCIKIT_LEARN = {
    "MiniBatchNMF": "_api.mini_batch_nmf",
    "NMF": "_api.nmf",
    "non_negative_factorization": "_api.nmf",
}
__all__ = [
    "BPP", "GZ", "HALS", "MU", "PG", "ActiveSet", "Additive", "ConvergenceWarning", "DirectPG",
    "InputError", "Newton", "Penalty", "Result", "consensus", "convert", "discover", "fit",
    "hierarchy", "load", "load_model", "open_matrix", "prepare", "select_rank", "vectorize",
]  # fmt: skip

# Each name is imported on first use, so that `dnmf --help` waits for neither NumPy nor Dask.
_MODULES = {
    **dict.fromkeys(
        ["BPP", "GZ", "HALS", "MU", "PG", "ActiveSet", "Additive", "DirectPG", "Newton"], "_solvers"
    ),
    "Penalty": "_solvers.penalty",
    "Result": "_api.result",
    "consensus": "_api.consensus",
    "convert": "_api.convert",
    "discover": "_discover",
    "fit": "_api.fit",
    "hierarchy": "_api.hierarchy",
    "load": "_api.load",
    "load_model": "_tagging.tagger",
    "open_matrix": "_api.open_matrix",
    "prepare": "_api.prepare",
    "select_rank": "_api.select_rank",
    "vectorize": "_api.vectorize",
    **_SCIKIT_LEARN,
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'dnmf' has no attribute {name!r}")
    value = getattr(_import_module(f"dnmf.{_MODULES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, *_SCIKIT_LEARN, "__version__"])
