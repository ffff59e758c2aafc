"""How often each column occurs. A store keeps that, so that choosing columns needs no pass."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray, write_vector
from dnmf._store.location import Location
from dnmf._types import Json

FREQUENCIES = "_frequencies"  # in `var`, which does not list it, so that anndata passes over it


@dataclass(frozen=True)
class Frequencies:
    """Each column's number of non-zeros and its sum, without the entries that are not finite."""

    nonzeros: NDArray
    totals: NDArray
    fractions: int  # how many entries are negative or not whole, and so are no counts

    @classmethod
    def of(cls, lines: Any, by_columns: bool = False) -> Self:
        """The frequencies in some NumPy or CSR rows, or in dense columns that are given as rows."""
        values = lines.data if sp.issparse(lines) else lines
        if values.dtype.kind == "f":
            values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        fractions = np.count_nonzero(values != np.floor(abs(values)))
        if sp.issparse(lines):
            sums = (np.bincount(lines.indices, x, lines.shape[1]) for x in (values != 0, values))
        else:
            sums = (x.sum(axis=int(by_columns), dtype=float) for x in (values != 0, values))
        return cls(next(sums), next(sums), int(fractions))

    @property
    def are_counts(self) -> bool:
        """Whether most entries are. Some tools share an ambiguous read among several genes."""
        return 2 * self.fractions <= self.nonzeros.sum()

    def joined(self, other: "Frequencies", by_columns: bool = False) -> "Frequencies":
        """The frequencies after more rows, or after more columns."""
        join: Any = np.append if by_columns else np.add
        return Frequencies(
            join(self.nonzeros, other.nonzeros),
            join(self.totals, other.totals),
            self.fractions + other.fractions,
        )

    def write(self, root: Location, values: Location) -> Json:
        """Store these as the frequencies of the array `values`, and give the manifest's entry."""
        write_vector(root / "var" / FREQUENCIES, np.append(self.nonzeros, self.totals))
        return {"frequencies": {"of": StoredArray(values).id, "fractions": self.fractions}}

    @classmethod
    def read(cls, root: Location, about: Json, values: Location) -> Self | None:
        """The stored frequencies, unless another tool has since replaced X or `var`."""
        place = root / "var" / FREQUENCIES
        if place.find() is None or StoredArray(values).id != about["of"]:
            return None
        nonzeros, totals = np.split(StoredArray(place)[:], 2)
        return cls(nonzeros, totals, about["fractions"])
