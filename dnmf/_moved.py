"""Keeps the modules importable that users' pickles name, after their contents have moved.

pickle imports a module by its name, which imports `dnmf` first. So it is enough that `dnmf` puts a
stand-in for each old module among those that are loaded. A stand-in imports nothing until it is
asked for a name.
"""

import pkgutil
import sys
from types import ModuleType
from typing import Any

# For each old module, where each of its names is now. Packages are listed for their modules' sake.
_MOVED = {
    "_api.mini_batch_nmf.running_sums": {"RunningSums": "_fitting.online:RunningSums"},
    "_api.prepare.prepared": {"Prepared": "_api.prepare:Prepared"},
    "_api.prepare.stacking": {
        name: f"_prepare.stacking:{name}"
        for name in ("OpenParts", "_column_metadata", "_frequencies")
    },
    "_display": {},
    "_display.pages": {"Page": "_report.pages:Page"},
    "_ingest": {},
    "_ingest.text": {},
    "_ingest.text.frequencies": {"weighted_frequencies": "_text.weighting:weighted_frequencies"},
    "_matrix.chosen_lines": {
        name: f"_matrix.chosen:{name}" for name in ("_Across", "_Along", "_Reordered")
    },
    "_matrix.chosen_sources": {"_taken": "_matrix.chosen:_taken"},
    "_matrix.stacked_sources": {"stacked_metadata": "_matrix.stacked:stacked_metadata"},
    "_sources": {},
    "_sources.corpus": {"_column_metadata": "_text.growing.reading:_column_metadata"},
    "_sources.frames": {"_values_of_partition": "_inputs.objects:_values_of_partition"},
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        place = _MOVED[self.__name__.removeprefix("dnmf.")].get(name)
        if place is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"dnmf.{place}")


def install_stand_ins() -> None:
    for name in _MOVED:
        sys.modules[f"dnmf.{name}"] = _StandIn(f"dnmf.{name}")
