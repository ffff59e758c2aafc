"""10x Genomics' folders and HDF5 files. They store features × cells, and are read transposed."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dnmf._errors import warn
from dnmf._files.files import File
from dnmf._files.listing import is_folder
from dnmf._inputs.matrix_files.assembly import Assembly, ReadOptions
from dnmf._inputs.matrix_files.binary import Node, compressed
from dnmf._inputs.matrix_files.coordinates import add_names, market_entries
from dnmf._matrix.source import Source
from dnmf._store.arrays import as_names

_GENES = "Gene Expression"
_MATRIX = re.compile(r"([^.].*|)matrix(.*)\.mtx(\.gz)?")


def read_folder(given: File, out: Assembly, options: ReadOptions) -> None:
    """Read a 10x folder, or the one sample in it whose matrix file is given."""
    folder = given
    chosen = None
    if not is_folder(given):
        parent, slash, chosen = given.path.rpartition("/")
        folder = replace(given, path=parent + slash or ".")
    listed = folder.ask(lambda system, path: system.ls(path, detail=False))
    names = sorted(name.rpartition("/")[2] for name in listed)
    matrices = {
        found.group(1, 2): name
        for name in names
        if (found := _MATRIX.fullmatch(name)) and chosen in (None, name)
    }
    if len(matrices) > 1:
        raise given.error(
            None,
            "there are several samples. Give the path of one's matrix, and format='10x' "
            f"(--format 10x): {', '.join(list(matrices.values())[:20])}.",
            setting="format",
            value="'10x'",
        )
    if not matrices:
        raise given.error(None, "expected a 10x folder with a matrix.mtx, or that file.")
    (((prefix, ending), matrix),) = matrices.items()

    def member(name: str) -> File:
        return folder.child(name)

    def table(*kinds: str) -> tuple[File, list[list[str]]]:
        wanted = [f"{prefix}{kind}{ending}.tsv" for kind in kinds]
        bare = {name.removesuffix(".gz"): name for name in names if name[:1] != "."}
        shared = [name for name in bare if name.endswith(tuple(f"{kind}.tsv" for kind in kinds))]
        found = [name for name in wanted if name in bare] or shared
        if len(found) != 1:
            raise given.error(None, f"a 10x sample needs exactly one {' or '.join(wanted)}.")
        file = member(bare[found[0]])
        return file, [line.rstrip("\n").split("\t") for line in file.lines() if line.strip()]

    features, rows = table("features", "genes")
    barcodes, cells = table("barcodes")
    with out.flip():
        kinds = [row[2] if len(row) > 2 else _GENES for row in rows]
        out.keep(0, _of_type(given, kinds, options.layer))
        try:
            shape = market_entries(member(matrix), out)
        except IndexError:
            raise features.error(None, "it has fewer names than the matrix has rows.") from None
        add_names(features, [row[:2][-1] for row in rows], 0, shape, out)
        add_names(barcodes, [row[0] for row in cells], 1, shape, out)
        out.finish(shape)


def groups_in(root: Node) -> list[str]:
    return [name for name, node in root.items() if hasattr(node, "keys") and "barcodes" in node]


def copy_group(file: File, root: Node, out: Assembly, layer: str | None) -> None:
    """Read a 10x HDF5 file. `layer` is a genome in version 2, and a feature type in later ones."""
    groups = groups_in(root)
    group = root[layer if layer in groups else groups[0]]
    if "features/feature_type" in group:
        kinds = as_names(group["features/feature_type"][:]).tolist()
        out.keep(1, _of_type(file, kinds, None if layer in groups else layer))
    elif layer not in groups and (layer or len(groups) > 1):
        raise file.error(
            None, f"choose a genome with layer= (--layer): {', '.join(groups)}.", setting="layer"
        )
    genes = group["features/name" if "features" in group else "gene_names"]
    matrix = compressed(group, group["shape"][:][::-1], by_columns=False)
    out.copy(Source(matrix, as_names(group["barcodes"][:]), as_names(genes[:])))


def _of_type(file: File, kinds: Sequence[str], wanted: str | None) -> np.ndarray:
    """A mask of the features of one type.

    Antibodies and guides are counted on other scales than genes, so they are not mixed in.
    """
    counts = Counter(kinds)
    if wanted == "all" or (wanted is None and len(counts) < 2):
        return np.ones(len(kinds), bool)
    choices = f"layer= (--layer): {', '.join(counts)}, or all"
    if (wanted or _GENES) not in counts:
        raise file.error(
            None, f"there is no {wanted or _GENES}. Choose with {choices}.", setting="layer"
        )
    if wanted is None:
        others = " and ".join(f"{n:,} of {kind}" for kind, n in counts.items() if kind != _GENES)
        warn(f"{file}: only {_GENES} is kept, not {others}. Choose with convert's {choices}.")
    return np.array(kinds, object) == (wanted or _GENES)
