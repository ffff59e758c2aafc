"""How every kernel is compiled."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from dnmf._kernels.built_cache import seed_cache

Kernel = Callable[..., Any]

if os.environ.get("NUMBA_CACHE_DIR"):
    seed_cache(Path(os.environ["NUMBA_CACHE_DIR"]))


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, release the GIL, and cache on disk where some folder is writable."""
    # No kernel is passed to another as a value, and the wrapper for that would be compiled too.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**options)(function)


def summing_kernel(function: Kernel) -> Kernel:
    """A kernel whose sums may be reordered, which lets them vectorize. NaN keeps its meaning."""
    return kernel(function, fastmath={"reassoc", "contract"})


def bare_kernel(function: Kernel) -> Kernel:
    """A kernel that makes no array, and so needs no reference counts in its loops."""
    return kernel(function, _nrt=False)


def helper(function: Kernel) -> Kernel:
    """A function that only kernels call, and that makes no array.

    It needs no wrapper for Python and no reference counts, so it compiles and runs faster.
    """
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)


def inlined(function: Kernel) -> Kernel:
    """A helper that is pasted into its caller, so that constant arguments stay constants."""
    return numba.njit(inline="always")(function)
