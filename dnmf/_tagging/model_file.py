"""All that new text needs of a result, and the file that holds it. See docs/formats.md."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, fields
from typing import IO, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._types import Json

FORMAT = 1  # of this file alone
IN_A_FOLDER = "model.dnmf"  # its name in the output of `discover`
_MANIFEST = "dnmf-model.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)


@dataclass(frozen=True)
class ModelFile:
    """The manifest and the arrays. H has a row for each term, and is held as CSR."""

    recipe: Json  # of `vectorize`
    changes: list[Json]  # the weighting, in turn; each `Scale` takes the next row of the factors
    loss: str | float
    l1: float  # on W
    l2: float
    ids: list[int]  # of the topics as they are shown
    names: list[str]
    parents: list[int] | None

    term_bytes: NDArray
    term_lengths: NDArray
    factors: NDArray
    learned: NDArray  # the phrases and passages, packed; or empty
    entry_counts: NDArray  # of each term
    entry_components: NDArray
    entry_values: NDArray  # as shares of their component's peak
    peaks: NDArray
    gram: NDArray  # HHᵀ of the whole H
    sums: NDArray  # of each component
    topics: NDArray  # for each component, the place of its topic, or −1 if it is hidden

    def write(self, file: IO[bytes]) -> None:
        held = vars(self)
        arrays = {name: value for name, value in held.items() if isinstance(value, np.ndarray)}
        manifest = {"format": FORMAT} | {name: held[name] for name in held if name not in arrays}
        with zipfile.ZipFile(file, "w") as archive:
            # Members without a time make the same model the same bytes.
            archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest), zipfile.ZIP_DEFLATED)
            for name, array in arrays.items():
                content = io.BytesIO()
                np.save(content, array, allow_pickle=False)
                member = zipfile.ZipInfo(f"{name}.npy")
                archive.writestr(member, content.getvalue(), zipfile.ZIP_DEFLATED)

    @classmethod
    def read(cls, content: bytes, called: str) -> Self:
        if not is_a_model(content):
            raise InputError(f"{called} is not a model. Write one with Result.save_model.")
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] <= FORMAT:
                    model = cls(**_fields_in(archive, manifest))
                    model._check()
                    return model
        except _DAMAGE as error:
            raise InputError(f"{called} is damaged: {error}. Copy it or save it again.") from None
        raise InputError(
            f"{called} has the model format {manifest['format']}, and this dnmf reads up to "
            f"{FORMAT}. Upgrade dnmf."
        )

    def _check(self) -> None:
        """The kernels trust their indices."""
        m, r, entries = len(self.term_lengths), len(self.peaks), len(self.entry_values)
        scalings = sum(change["kind"] == "Scale" for change in self.changes)
        shapes = {
            "term_bytes": (self.term_lengths.sum(dtype=np.int64),),
            "factors": (scalings, m),
            "entry_counts": (m,),
            "entry_components": (entries,),
            "entry_values": (self.entry_counts.sum(dtype=np.int64),),
            "gram": (r, r),
            "sums": (r,),
            "topics": (r,),
        }
        counts = self.term_bytes, self.term_lengths, self.entry_counts, self.entry_components
        if (
            any(getattr(self, name).shape != shape for name, shape in shapes.items())
            or any(each.dtype.kind != "u" or each.itemsize > 4 for each in counts)
            or self.entry_components.max(initial=0) >= r
            or not self.topics.max() < len(self.ids) == len(self.names)
        ):
            raise ValueError("its arrays do not fit each other")


def is_a_model(head: bytes) -> bool:
    """Whether a file begins as a model does, with the manifest as the first member of a zip."""
    return head.startswith(b"PK") and head[30:].startswith(_MANIFEST.encode())


def _fields_in(archive: zipfile.ZipFile, manifest: Json) -> Json:
    def array(name: str) -> NDArray:
        return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    names = (each.name for each in fields(ModelFile))
    return {name: manifest[name] if name in manifest else array(name) for name in names}
