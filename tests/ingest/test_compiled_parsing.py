"""The compiled readers of UTF-8, lines and JSON, against Python's own."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dnmf
from dnmf._files import files
from dnmf._text.kernels.utf8 import is_valid
from dnmf._text.reading import json_records, lines
from dnmf._text.reading.fields import Field
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.options import TextOptions
from dnmf._text.strings import Strings, encoded

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

texts = st.text(st.characters() | st.sampled_from('"\\/\n{}[],\ud83d'), max_size=12)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)
records = st.fixed_dictionaries({"text": texts}, optional={"other": values})


def as_json(value, is_ascii, indent=None):
    return encoded(json.dumps(value, ensure_ascii=is_ascii, indent=indent)).decode()


def scanned(lines):
    return json_records.JsonRecords("test", Strings.of(lines), lambda at, problem: ValueError())


def member_of(path, content, **more):
    path.write_bytes(content)
    return CorpusFile(files.File(str(path)), "name", len(content), True, **more)


@seeded
@given(st.lists(st.sampled_from(b"a\x80\x8f\x90\x9f\xa0\xbf\xc1\xc2\xe0\xed\xef\xf0\xf4\xf5")))
def test_utf8_is_valid_when_python_says_so(codes):
    content = bytes(codes)
    is_whole = content.decode(errors="ignore").encode() == content
    assert is_valid(np.array(codes, np.uint8)) == is_whole


@seeded
@given(st.lists(records, min_size=1, max_size=4), st.booleans())
def test_fields_are_those_that_python_parses(records, is_ascii):
    written = [as_json(record, is_ascii) for record in records]
    parsed = list(map(json.loads, written))
    found = scanned(written)
    assert found.texts(Field(("text",))).contents() == [encoded(r["text"]).decode() for r in parsed]
    assert found.values(Field(("other",))) == [record.get("other") for record in parsed]


def test_damaged_json_is_declined_when_python_declines_it():
    rng = np.random.default_rng(0)
    whole = r'{"a": [1, -0.5e+3, {"b": null}, [], {}], "text": "x\"\u00e9\\", "c": -Infinity}'
    pieces = [*'{}[]",:\\u-+.eE019 ', "", "true", "false", "NaN"]
    damaged = []
    for _ in range(30_000):
        characters = list(whole[: rng.integers(1, 4 * len(whole))])
        for at in rng.integers(len(characters), size=rng.integers(1, 3)):
            characters[at] = pieces[rng.integers(len(pieces))]
        damaged.append("".join(characters))

    def is_object(line):
        try:
            return isinstance(json.loads(line, strict=False), dict)
        except ValueError:
            return False

    wanted = list(map(is_object, damaged))
    assert 1000 < sum(wanted) < 29_000
    assert scanned(damaged).is_object.tolist() == wanted
    for line in damaged[:1500]:  # alone, so that a read past its end would leave the buffer
        assert scanned([line]).is_object[0] == is_object(line)


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(files, "_READ_BYTES", 7)
    monkeypatch.setattr(lines, "_READ_BYTES", 3)
    monkeypatch.setattr(lines, "BATCH_BYTES", 8)
    monkeypatch.setattr(json_records, "BATCH_BYTES", 2)


def numbered_lines(member):
    blocks = list(lines.read_lines(member))
    return [pair for b in blocks for pair in zip(b.places.numbers, b.strings.tolist(), strict=True)]


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_lines_with_a_border_at_every_byte(tmp_path, tiny_blocks, encoding):
    content = "één\r\n\r\ntwo words\rthree €\n\nlast".encode(encoding or "utf-8")
    member = member_of(tmp_path / "text", content)
    member = CorpusFile(files.File(member.file.path, None, encoding), "name", len(content), True)
    wanted = ["één\n", "\n", "two words\n", "three €\n", "\n", "last\n"]
    assert numbered_lines(member) == list(enumerate(wanted, 1))
    for cut in range(1, len(content)):
        halves = [replace(member, byte_range=each) for each in ((0, cut), (cut, len(content)))]
        first, second = map(numbered_lines, halves)
        assert [line for _, line in first + second] == wanted
        assert [number for number, _ in second] == list(range(1, len(second) + 1))


@pytest.mark.parametrize("indent", [None, 1])
def test_an_array_with_borders_everywhere(tmp_path, tiny_blocks, indent):
    wanted = ['a "b" \\', "}]é😀", "", "{["]
    content = as_json([{"text": text, "x": [{}]} for text in wanted], indent is None, indent)
    for shift in range(7):
        member = member_of(tmp_path / "all.json", (" " * shift + content).encode())
        blocks = json_records.read_json(member, TextOptions())
        assert [text for block in blocks for text in block.parse().texts.contents()] == wanted
    for length in range(1, len(content)):
        member = member_of(tmp_path / "all.json", content[:length].encode())
        with pytest.raises(dnmf.InputError, match="truncated"):
            list(json_records.read_json(member, TextOptions()))


@pytest.mark.slow
def test_no_kernel_leaves_its_buffers(tmp_path):
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    words = __file__.replace("parsing", "words")
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", __file__, words]
    done = subprocess.run(command, env=os.environ | checked, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
