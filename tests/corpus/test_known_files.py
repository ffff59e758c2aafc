"""A corpus knows each file that it has read, wherever that lies and whichever release read it."""

import gzip
import io
import json
import os
import shutil
import sys
import threading
import warnings
import zlib
from pathlib import Path
from urllib.parse import urlsplit

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
import zarr
from werkzeug import Request, Response
from werkzeug.serving import make_server

import dnmf
from dnmf._text.reading.finding import Paths
from tests.support.stores import snapshot
from tests.support.text import json_lines

ALL = {"min_df": 1, "max_df": 1.0}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text/done").mkdir(parents=True)


@pytest.fixture
def web():
    """A server's address, and its texts and headers by the parameter `day`."""
    days = {}

    def application(environ, start_response):
        text, headers = days[Request(environ).args.get("day")]
        return Response(json_lines([text]), headers=headers)(environ, start_response)

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/export.jsonl", days
    server.shutdown()


@pytest.fixture
def azure(monkeypatch):
    """Blobs behind URLs that are written as those of adlfs: abfs://CONTAINER@ACCOUNT/PATH."""
    blobs = {}

    class Blobs(fsspec.AbstractFileSystem):
        protocol = "abfs"
        cachable = False

        @classmethod
        def _strip_protocol(cls, path):
            url = urlsplit(path)
            return ((url.username or url.netloc) + url.path).strip("/")

        def ls(self, path, detail=True, **options):
            path = self._strip_protocol(path)
            found = {}
            for key, text in blobs.items():
                if f"{key}/".startswith(f"{path}/"):
                    name = "/".join(key.split("/")[: path.count("/") + 2])
                    about = {"type": "file", "size": len(text), "etag": zlib.crc32(text.encode())}
                    found[name] = about if name == key else {"type": "directory", "size": 0}
            if not found:
                raise FileNotFoundError(path)
            return [{"name": name, **about} for name, about in found.items()]

        def _open(self, path, mode="rb", **options):
            return io.BytesIO(blobs[path].encode())

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "abfs", Blobs)
    return blobs


def append(source="text", **settings):
    """The corpus's number of rows and its terms, once this has been added."""
    V = dnmf.prepare(dnmf.vectorize(source, "corpus", append=True, **ALL, **settings))
    return V.shape[0], " ".join(V.column_names)


def as_format_3_noted_them(cut=lambda path: path.partition("#")[0]):
    """Rewrite the tables of files with only the fields and the keys that format 3 had."""
    for table in Path("corpus/parts").glob("*/files"):
        array = zarr.open_array(table, mode="r+")
        entries = map(json.loads, array[:].tolist())
        array[:] = [json.dumps([cut(path), *more[:5]]) for path, *more in entries]


def test_a_query_is_part_of_a_url_but_its_credentials_are_not(web):
    url, days = web
    days |= {"1": ("pear", {"ETag": "a"}), "2": ("plum", {"ETag": "b"})}
    append(f"{url}?day=1&X-Amz-Signature=first")
    assert append(f"{url}?day=2&mine=dummy-secret") == (2, "pear plum")
    assert append(f"{url}?token=second&day=1") == (2, "pear plum")
    days["1"] = "fig", {"ETag": "c"}
    assert append(f"{url}?day=1&sv=2&sig=third") == (2, "fig plum")
    paths = [zarr.open_array(table)[:].tolist() for table in Path("corpus/parts").glob("*/files")]
    assert "dummy-secret" not in str(paths) and "first" not in str(paths)


def test_a_parameter_that_only_may_be_a_credential(web):
    url, days = web
    for text in ("pear", "plum"):
        days[None] = text, {"ETag": text}
        found = append(f"{url}?policy={text}&token=a")
    assert found == (2, "pear plum")
    days[None] = "fig", {"ETag": "fig"}
    with pytest.warns(UserWarning, match="another `token`"):
        assert append(f"{url}?policy=plum&token=b") == (2, "fig pear")


def test_a_server_tells_of_a_change_by_its_time_or_not_at_all(web):
    url, days = web
    for text, day in [("pear", "Mon, 01"), ("plum", "Tue, 02")]:
        days[None] = text, {"Last-Modified": f"{day} Jan 2024 00:00:00 GMT"}
        assert append(url) == (1, text)
    before = snapshot("corpus")
    assert append(url) == (1, "plum") and snapshot("corpus") == before
    for text in ("lime", "kiwi"):
        days[None] = text, {}
        assert append(url) == (1, text)


def test_containers_of_azure_are_no_credentials(azure):
    for container, text in {"news": "pear", "blogs": "plum"}.items():
        azure[f"{container}/a.jsonl"] = json_lines([text])
        append(f"abfs://{container}@account.example/a.jsonl")
    azure["news/b.jsonl"] = json_lines(["fig"])
    assert append("abfs://news@account.example/*.jsonl") == (3, "fig pear plum")


def test_urls_that_format_3_cut_short_are_still_known(web, azure):
    url, days = web
    days |= {"1": ("pear", {"ETag": "a"}), "2": ("plum", {"ETag": "b"})}
    azure["news/text/a.jsonl"] = json_lines(["fig"])
    append(f"{url}?day=2")
    append("abfs://news@account.example/text")
    as_format_3_noted_them(lambda path: path.partition("#")[0].replace("@account.example", ""))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert append("abfs://news@account.example/text") == (2, "fig plum")
        both = Paths([f"{url}?day=1", f"{url}?day=2"])
        assert append(both) == (3, "fig pear plum")


def test_a_changed_url_of_format_3_replaces_its_rows_with_a_warning(web):
    url, days = web
    days["1"] = "pear", {"ETag": "a"}
    append(f"{url}?day=1")
    as_format_3_noted_them()
    days["1"] = "plum", {"ETag": "b"}
    with pytest.warns(UserWarning, match="append it again"):
        assert append(f"{url}?day=1") == (1, "plum")


@pytest.mark.parametrize(
    ("name", "is_old"), [("done/a.jsonl", False), ("done/a.jsonl", True), ("b.jsonl", False)]
)
def test_a_file_that_is_moved_or_renamed_keeps_its_rows(name, is_old):
    Path("text/a.jsonl").write_text(json_lines(["pear"]))
    append()
    if is_old:
        as_format_3_noted_them()
    moved = Path("text/a.jsonl").rename(f"text/{name}")
    assert append() == (1, "pear")
    moved.write_text(json_lines(["plum", "fig"]))
    assert append() == (2, "fig plum")


def test_a_file_that_is_compressed_or_copied_away_replaces_its_rows():
    first = Path("text/a.jsonl")
    first.write_text(json_lines(["pear"]))
    append()
    copy = Path(shutil.copy(first, "text/done"))
    os.utime(copy, (1, 1))
    first.unlink()
    assert append() == (1, "pear")
    Path(f"{copy}.gz").write_bytes(gzip.compress(copy.read_bytes()))
    copy.unlink()
    assert append() == (1, "pear")


def test_a_file_that_moves_to_another_partition_takes_its_value():
    Path("text/status=new").mkdir()
    pq.write_table(pa.table({"text": ["pear"]}), "text/status=new/a.parquet")
    append(metadata="all")
    Path("text/status=new").rename("text/status=done")
    assert append(metadata="all") == (1, "pear")
    assert dnmf.prepare("corpus", filters=[("status", "==", "done")]).shape[0] == 1


def test_another_file_of_the_same_name_size_and_time_is_added():
    for folder, text in {"text": "pear", "text/done": "plum"}.items():
        Path(f"{folder}/a.jsonl").write_text(json_lines([text]))
        os.utime(f"{folder}/a.jsonl", (1, 1))
        found = append()
        Path(f"{folder}/a.jsonl").unlink()
    assert found == (2, "pear plum")


def test_a_link_is_the_same_file_and_a_copy_is_warned_of():
    Path("text/a.jsonl").write_text(json_lines(["pear"]))
    append()
    Path("link").symlink_to("text")
    assert append("link") == (1, "pear")
    with pytest.warns(UserWarning, match="copies"):
        assert append(shutil.copytree("text", "copy")) == (2, "pear")


def test_an_object_that_moves_within_its_bucket_keeps_its_rows(s3):
    bucket, options = s3
    system = s3fs.S3FileSystem(**options)
    system.pipe_file(f"{bucket}/a.jsonl", json_lines(["pear"]).encode())
    append(bucket, storage_options=options)
    system.mv(f"{bucket}/a.jsonl", f"{bucket}/done/a.jsonl")
    assert append(bucket, storage_options=options) == (1, "pear")


def test_pages_that_format_3_read_with_their_tags_are_read_again_or_named():
    for name, text in {"a.html": "pear", "b.html": "plum"}.items():
        Path(f"text/{name}").write_text(f"<div>{text}</div>")
    assert append(format="files") == (2, "div pear plum")
    as_format_3_noted_them()
    Path("text/b.html").unlink()
    with pytest.warns(UserWarning) as caught:
        assert append() == (2, "div pear plum")
    told = "\n".join(str(each.message) for each in caught)
    assert "read again: a.html." in told and "tags and headers: b.html." in told


def test_mail_in_txt_files_is_not_mixed_unnoticed():
    mbox = "From \nSubject: a\n\npear\n\nFrom \nSubject: b\n\nplum\n"
    Path("text/october.txt").write_text(mbox)
    append(format="files")
    as_format_3_noted_them()
    Path("text/november.txt").write_text(mbox)
    with pytest.warns(UserWarning, match=r"tags and headers: october\.txt"):
        assert append()[0] == 3


def test_another_tokenizer_of_the_same_name_is_refused():
    append(["pear plum"], tokenizer=lambda text: text.split())
    assert append(["fig"], tokenizer=lambda words: words.split(None)) == (2, "fig pear plum")
    other = {"tokenizer": lambda text: [word[:3] for word in text.split()]}
    with pytest.raises(dnmf.InputError, match="splits text otherwise"):
        append(["pear"], **other)
    with pytest.warns(UserWarning, match="splits text otherwise"):
        dnmf.vectorize(["fig"], "new", like="corpus", **other)
