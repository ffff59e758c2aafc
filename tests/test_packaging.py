"""Installed copies, used away from the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import dnmf
from tests.support.processes import ROOT, run

FIT = """
import numpy, dnmf
assert dnmf.fit(numpy.outer([1, 2, 3], [4, 5]), 1, init="random").relative_error < 1e-5
assert "<script" in dnmf.fit(numpy.eye(3), 2).report().html
print(dnmf.__file__)
"""


def install(source, folder):
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", folder]
    done = run(sys.executable, "-m", "pip", "install", *flags, source)
    assert done.returncode == 0, done.stderr


def assert_fits(folder, **variables):
    done = run(sys.executable, "-c", FIT, cwd=folder.parent, PYTHONPATH=str(folder), **variables)
    assert done.stdout.startswith(str(folder)), done.stderr


@pytest.mark.slow
def test_a_wheel_runs_where_no_cache_can_be_written(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "dnmf/py.typed" in zipfile.ZipFile(wheel).namelist()
    install(wheel, tmp_path / "site")
    # A file in each folder's place stops root too.
    (blocked := tmp_path / "site/dnmf/_kernels/__pycache__").touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert_fits(tmp_path / "site", **places)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git") or not (ROOT / ".git").exists(), reason="needs a clone")
def test_an_install_from_git_runs_and_caches_its_kernels(tmp_path):
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    install(f"git+{ROOT.as_uri()}@{commit}", tmp_path / "site")
    assert_fits(tmp_path / "site", NUMBA_CACHE_DIR="")
    assert list(tmp_path.rglob("*.nbi"))


def test_the_public_names_resolve_and_are_all_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name in [*dnmf.__all__, "NMF"]:
        assert getattr(dnmf, name).__doc__ and f"`{name}" in reference.replace("dnmf.", "")


def test_built_kernels_seed_a_new_cache_and_leave_an_old_one(tmp_path):
    from dnmf._kernels.built_cache import seed_cache

    (tmp_path / "built").mkdir()
    for content in ("first", "second"):
        (tmp_path / "built/kernel").write_text(content)
        seed_cache(tmp_path / "cache", tmp_path / "built")
        assert (tmp_path / "cache/kernel").read_text() == "first"


def test_a_command_imports_only_the_libraries_that_it_needs(tmp_path):
    def imported(*arguments):
        done = run(sys.executable, "-X", "importtime", "-m", "dnmf", *arguments)
        assert done.returncode == 0, done.stderr
        return set(re.findall(r"\| +(\w+)$", done.stderr, re.M))

    matrix = dnmf.convert(np.eye(4), tmp_path / "V.zarr")
    assert not imported("--help") & {"numpy", "dask"}
    fitting = imported("fit", matrix, "-r", 2, "-o", tmp_path / "out")
    assert "numba" in fitting and not fitting & {"pyarrow", "distributed"}
    assert not imported("topics", tmp_path / "out") & {"numba", "dask", "pyarrow"}
