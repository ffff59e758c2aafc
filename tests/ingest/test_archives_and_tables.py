"""Archives that are cut, and tables whose files are not their rows."""

import io
import json
import re
import shutil
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dnmf


def rows_in(path):
    target = path.with_name("V.zarr")
    dnmf.vectorize(path, target, min_df=1, max_df=1.0, overwrite=True)
    return dnmf.prepare(target).shape[0]


def tar_of(numbers):
    """Each file takes a header of 512 bytes and one block of data."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as archive:
        for number in numbers:
            entry = tarfile.TarInfo(f"{number}.txt")
            entry.size = 4
            archive.addfile(entry, io.BytesIO(b"pear"))
    return buffer.getvalue()


@pytest.mark.parametrize("damage", ["in a header", "between files", "in a file", "a wrong byte"])
def test_a_damaged_tar_is_refused(tmp_path, damage):
    whole = tar_of(range(6))
    cuts = {"in a header": 3 * 1024 + 200, "between files": 3 * 1024, "in a file": 3 * 1024 + 514}
    content = whole[: cuts[damage]] if damage in cuts else whole.replace(b"3.txt", b"X.txt")
    (tmp_path / "a.tar").write_bytes(content)
    with pytest.raises(dnmf.InputError, match="truncated or damaged"):
        rows_in(tmp_path / "a.tar")


def test_tar_archives_that_were_joined_are_all_read(tmp_path):
    (tmp_path / "a.tar").write_bytes(tar_of(range(3)) + tar_of(range(3, 5)) + b"\n")
    assert rows_in(tmp_path / "a.tar") == 5


def test_a_zip_that_python_cannot_unpack_is_bad_input(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "1,2\n3,4\n")
    methods = re.compile(rb"(PK\x03\x04.{4}|PK\x01\x02.{6})\x08", re.DOTALL)
    path.write_bytes(methods.sub(b"\\1\x09", path.read_bytes()))
    for call in (rows_in, lambda path: dnmf.convert(path, tmp_path / "W", format="table")):
        with pytest.raises(dnmf.InputError, match=r"a\.zip.*deflate64.*Unpack"):
            call(path)


@pytest.mark.parametrize("folder", ["Qx", "a/b", "year=1/Qx"])
@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_delta_table_with_files_in_subfolders(tmp_path, folder, is_zipped):
    table = tmp_path / "lake/table"
    (table / folder).mkdir(parents=True)
    (table / "_delta_log").mkdir()

    def commit(number, *more):
        name = f"{folder}/part-{number}.parquet"
        pq.write_table(pa.table({"text": ["pear"]}), table / name)
        actions = map(json.dumps, [*more, {"add": {"path": name}}])
        (table / f"_delta_log/{number:020}.json").write_text("\n".join(actions))
        if is_zipped:
            shutil.make_archive(tmp_path / "lake", "zip", tmp_path / "lake")
        return tmp_path / ("lake.zip" if is_zipped else "lake")

    with pytest.warns(UserWarning, match="skipped"):
        assert rows_in(commit(0)) == 1
    with pytest.raises(dnmf.InputError, match="Delta"):
        rows_in(commit(1, {"remove": {"path": f"{folder}/part-0.parquet"}}))
    with pytest.raises(dnmf.InputError, match="Delta"):
        rows_in(table / folder)
