"""The topics above a tree's leaves. What they have of W and V follows from their leaves' own."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.factors import sizes_of
from dnmf._report.findings import Findings
from dnmf._report.records import ShownGrouping
from dnmf._results.record import Factorization
from dnmf._results.views import groups_of


def members_of(leaves: Factorization, level: int) -> list[list[int]]:
    """For each topic of a level, the places of its leaves."""
    return list(groups_of(leaves.presentation.levels[level].ancestors).values())


def findings_of_areas(
    areas: Factorization, members: list[list[int]], found: Findings, sizes: NDArray
) -> Findings:
    """`found` and `sizes` are the leaves'. The page shows their documents as the area's."""
    usage = found.usage
    own_sizes = sizes_of(areas.H, areas.settings)
    column_sums = np.array([usage.column_sums[own] @ sizes[own] for own in members])
    usage = replace(
        usage,
        shares=np.array([usage.shares[own].sum() for own in members]),
        column_sums=column_sums / np.where(own_sizes > 0, own_sizes, 1),
    )
    return Findings(found.is_text, usage, documents=[[] for _ in members])


def with_areas(grouping: ShownGrouping, members: list[list[int]]) -> ShownGrouping:
    """The shares by a column of metadata, with those of these topics after the others."""
    shares = np.array(grouping.shares)
    sums = [np.maximum(shares[own].sum(axis=0), -1).tolist() for own in members]
    return replace(grouping, shares=grouping.shares + sums)
