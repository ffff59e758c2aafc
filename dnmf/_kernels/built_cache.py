"""Kernels that were compiled while an image was built."""

import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

BUILT = Path(sys.prefix, "share/dnmf/kernels")


def seed_cache(cache: Path, built: Path = BUILT) -> None:
    """Make a new cache a copy of the built one, since numba reads none that it cannot write."""
    if cache.exists() or not built.is_dir():
        return
    # Another process may be doing the same, and neither may see half a copy.
    with suppress(OSError), tempfile.TemporaryDirectory(dir=cache.parent) as drafts:
        shutil.copytree(built, Path(drafts, "cache")).rename(cache)
