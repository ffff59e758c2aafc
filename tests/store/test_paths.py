"""A path is literal, and nothing outside it is touched."""

import os
import random
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import fsspec
import numpy as np
import pytest
import zarr

import dnmf
from dnmf._results.series import Series
from dnmf._store.location import Location
from dnmf._store.paths import path_of_file_url
from tests.support.matrices import planted
from tests.support.stores import snapshot

V = planted(20, 8, 2)
NAMES = ["m[1]", "m*", "m?", "**", "m[!x]", "{m1,m2}", "m1::x", "m 1", "m%31", "m#1", "m"]


@pytest.fixture(params=["disk", "memory", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("s3")
    return {"disk": str(tmp_path), "memory": f"memory://{uuid4().hex}"}[request.param], {}


def contents(root, options):
    system, path = fsspec.core.url_to_fs(root, **options)
    system.invalidate_cache()
    return {key[len(path) + 1 :]: system.cat_file(key) for key in system.find(path)}


def put(root, options, files):
    system, path = fsspec.core.url_to_fs(root, **options)
    for key, data in files.items():
        system.makedirs(f"{path}/{key}".rpartition("/")[0], exist_ok=True)
        system.pipe_file(f"{path}/{key}", data)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (k > 0)) for k, n in enumerate(NAMES)]
)
def test_no_write_changes_a_key_outside_its_target(place, name):
    root, options = place
    rng, where = random.Random(name), {"storage_options": options}
    keys = ["X/c/0/0", "obs/zarr.json", "W/c/0/0", "H/zarr.json", "runs/x", "a/W/c/0/0"]
    neighbours = ["m1", "m2", "m1.zarr", f"{name}x"]
    put(
        root,
        options,
        {f"{up}/{n}/{k}": rng.randbytes(8) for up in "vrs" for n in neighbours for k in keys},
    )
    before = contents(root, options)

    def failed_conversion():
        with pytest.raises(dnmf.InputError):
            dnmf.convert(-V, f"{root}/v/{name}", **where)

    def fit(output, r=2):
        settings = {"max_iter": 3, "tol": 0, "checkpoint_every": 0, "init": "random"}
        dnmf.fit(V, r, output=output, overwrite=True, **settings, **where)

    def night(run):
        series = Series(Location.of(f"{root}/s/{name}", options))
        series.start(run)
        dnmf.fit(V, 2, max_iter=0).save(f"{root}/s/{name}/{run}", **where)
        series.finish(run, keep=1)

    failed_conversion()
    dnmf.convert(V, f"{root}/v/{name}", **where)
    for r in rng.sample([1, 2, 3], 2):
        fit(f"{root}/r/{name}", r)
    for run in ("a", "b::c"):
        night(run)

    after = contents(root, options)
    inside = {key for key in after if key.split("/")[1] == name}
    assert {key: after[key] for key in after.keys() - inside} == before
    assert len({key.split("/")[3] for key in inside if key.startswith(f"r/{name}/runs/")}) == 2
    assert {key.split("/")[2] for key in inside if key[0] == "s"} == {"b::c", "zarr.json"}
    np.testing.assert_array_equal(dnmf.open_matrix(f"{root}/v/{name}", **where), V)


def test_pruning_spares_what_is_not_ours(command, tmp_path):
    matrix, series = dnmf.convert(V, tmp_path / "V"), tmp_path / "series"
    flags = "-r", 2, "-o", series, "--keep", 1, "--run"
    command("fit", matrix, *flags, "first")
    (series / "first/runs/notes.txt").write_text("mine")
    zarr.create_group(series / "mine").create_array("W", data=V)
    mine = snapshot(series / "mine")
    assert command("fit", matrix, *flags, "mine")[0] == 2
    assert command("fit", matrix, *flags, "second")[0] == 0
    assert snapshot(series / "mine") == mine and (series / "first/runs/notes.txt").exists()
    assert not (series / "first/W").exists()


def test_overwriting_a_matrix_refuses_to_lose_a_users_column(tmp_path):
    path = dnmf.convert(V, tmp_path / "V")
    zarr.create_array(tmp_path / "V/obs/label", data=np.arange(20))
    with pytest.raises(dnmf.InputError, match="obs/label"):
        dnmf.convert(V, path, overwrite=True)


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "lost+found/x", "._W"])
@pytest.mark.parametrize("kind", ["matrix", "result"])
def test_system_files_block_nothing_and_stay(place, name, kind):
    root, options = place
    strays = {f"out/{name}": b"stray"}
    for r in (1, 2):
        put(root, options, strays)
        where = {"overwrite": True, "storage_options": options}
        if kind == "result":
            assert dnmf.fit(V, r, output=f"{root}/out", **where).H.shape == (r, 8)
        elif r == 1 or "://" not in root:
            dnmf.convert(r * V, f"{root}/out", **where)
            found = dnmf.open_matrix(f"{root}/out", storage_options=options)
            np.testing.assert_array_equal(found, r * V)
        assert strays.items() <= contents(root, options).items()
        strays[f"out/W/{name}" if kind == "result" else f"out/{name}"] = b"stray"


def test_a_volumes_root_holds_its_own_draft(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "is_mount", lambda path: path == tmp_path)  # mounting needs root
    for scale in (1, 2):
        dnmf.convert(scale * V, tmp_path, overwrite=True)
    np.testing.assert_array_equal(dnmf.open_matrix(tmp_path), 2 * V)
    assert sorted(os.listdir(tmp_path)) == ["X", "obs", "var", "zarr.json"]


@pytest.mark.parametrize("start", ["file:", "file://", "file://localhost", "FILE://LOCALHOST"])
def test_file_urls(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dnmf.fit(V, 2, output=f"{start}{tmp_path}/my%20topics")
    assert os.listdir(tmp_path) == ["my topics"]


def test_file_urls_of_other_hosts_and_of_windows():
    with pytest.raises(dnmf.InputError, match="the host 'server'"):
        dnmf.fit(V, 2, output="file://server/share/out")
    assert path_of_file_url("file:///C:/data/V", is_windows=True) == "C:/data/V"
    assert path_of_file_url("file://server/share/V", is_windows=True) == "//server/share/V"


def test_an_output_that_was_deleted_from_outside_is_free_again(s3):
    bucket, options = s3
    outside = fsspec.filesystem("s3", **options, skip_instance_cache=True)
    for r in (2, 3):
        with suppress(FileNotFoundError):
            outside.rm(f"{bucket}/out", recursive=True)
        assert dnmf.fit(V, r, output=f"{bucket}/out", storage_options=options).H.shape[0] == r
