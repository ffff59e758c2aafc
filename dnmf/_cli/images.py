"""Plots as files."""

from typing import Any

from dnmf._api.new_file import new_file
from dnmf._checks import optional
from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._store.paths import Options


def check_image(path: str) -> None:
    optional("matplotlib", "plot").use("agg")
    if not path.endswith((".png", ".svg", ".pdf")):
        raise InputError(f"The plot must end in .png, .svg or .pdf, and {File(path)} does not.")


def write_image(ax: Any, path: str, options: Options) -> None:
    with new_file(path, True, options) as file:
        ax.figure.savefig(file, format=path.rpartition(".")[2])
