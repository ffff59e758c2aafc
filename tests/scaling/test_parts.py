"""`dnmf export` to a folder of Parquet parts."""

import json

import fsspec
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import planted
from tests.support.stores import snapshot


def test_parts_hold_what_one_file_does(large, command, tmp_path):
    for what in ("W", "H", "topics"):
        for output in (f"{tmp_path}/{what}/", tmp_path / f"{what}.parquet"):
            assert command("export", large / "topics", "--what", what, "-o", output)[0] == 0
        whole = pd.read_parquet(tmp_path / f"{what}.parquet")
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / what), whole)
    assert len(list((tmp_path / "W").glob("part-*.parquet"))) > 1


def test_parts_keep_the_types_of_labels(command, tmp_path):
    frame = pd.DataFrame(planted(20, 6, 2), pd.date_range("2020", periods=20, name="day"))
    dnmf.fit(frame, 2, output=tmp_path / "out")
    command("export", tmp_path / "out", "--what", "W", "-o", tmp_path / "W")
    assert list(pd.read_parquet(tmp_path / "W").index) == list(frame.index)


@pytest.mark.parametrize("is_remote", [False, True])
def test_only_parts_are_replaced_and_only_if_asked(large, command, tmp_path, request, is_remote):
    root, options = request.getfixturevalue("s3") if is_remote else (tmp_path, {})
    system, folder = fsspec.url_to_fs(f"{root}/W", **options, use_listings_cache=False)
    flags = ["--storage-options", json.dumps(options)] * is_remote

    def export(*more):
        return command("export", large / "topics", "-o", f"{root}/W/", *flags, *more)

    def names():
        return sorted(path.rpartition("/")[2] for path in system.find(folder))

    assert export("--what", "W")[0] == 0 and len(names()) > 2
    code, _, errors = export()
    assert code == 2 and "--overwrite" in errors
    assert export("--overwrite")[0] == 0 and names() == ["_SUCCESS", "part-00000.parquet"]
    system.pipe_file(f"{folder}/notes.txt", b"mine")
    code, _, errors = export("--overwrite")
    assert code == 2 and "notes.txt" in errors and len(names()) == 3


def test_a_failed_export_leaves_all_as_it_was(large, command, tmp_path):
    command("export", large / "topics", "-o", tmp_path / "old")
    before = snapshot(tmp_path)
    for name in ("old", "new"):
        flags = "--what", "prevalence", "--by", "nothing", "--overwrite"
        assert command("export", large / "topics", "-o", tmp_path / name, *flags)[0] == 2
    assert snapshot(tmp_path) == before and not (tmp_path / "new").exists()
