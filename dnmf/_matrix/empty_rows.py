"""The rows that are all zero once `prepare` has chosen its columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._block_protocol import BlockOfRows
from dnmf._errors import warn


@dataclass(frozen=True)
class EmptyRows:
    """Their number in some blocks. Blocks of columns only tell in which rows they are zero."""

    count: int = 0
    mask: NDArray | None = None

    @classmethod
    def of(cls, block: BlockOfRows) -> Self:
        is_across = block.place.transposed
        is_empty = block.line_sizes(is_across)[0] == 0
        return cls(mask=is_empty) if is_across else cls(int(is_empty.sum()))

    def __add__(self, other: "EmptyRows") -> "EmptyRows":
        masks = [each.mask for each in (self, other) if each.mask is not None]
        return EmptyRows(self.count + other.count, np.all(masks, axis=0) if masks else None)

    def warn(self, n: int) -> None:
        if count := self.count if self.mask is None else int(self.mask.sum()):
            warn(
                f"{count:,} of the {n:,} rows of the prepared matrix are empty. They stay, with "
                "zeros in W. To drop them choose other rows, or keep more columns."
            )
