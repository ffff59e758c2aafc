"""HTML and mail give the words that a reader sees."""

import gzip
import mailbox
import sqlite3
from contextlib import closing
from email.message import EmailMessage
from pathlib import Path

import anndata
import numpy as np
import pytest

import dnmf
from dnmf._files import files

ALL = {"min_df": 1, "max_df": 1.0, "stop_words": None, "weighting": "counts", "overwrite": True}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def read(source, **settings):
    """Each document's terms, by its name; and the metadata."""
    V = anndata.read_zarr(dnmf.vectorize(source, "V", **ALL | settings))
    return {name: " ".join(row.index[row > 0]) for name, row in V.to_df().iterrows()}, V.obs


def mail(text, subject="Grüße", **content):
    message = EmailMessage()
    message["From"] = "Zoë <zoe@example.org>"
    message["Date"] = "Fri, 03 Nov 2023 09:00:00 +0100"
    message["Subject"] = subject
    message.set_content(text + "\n", **content)
    return message


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        (b'<p class="wide">pear&nbsp;caf&eacute;</p><p>plum</p>', "café pear plum"),
        (b"<td>pear</td><td>plum</td>fig<br>lime", "fig lime pear plum"),
        (b"<b>P</b>ear pl&shy;um <a href=x>fig</a><a href=y>lime</a>", "fig lime pear plum"),
        (b"<title>pear</title><style>p {}</style><script>if (a<b) c</script>", "pear"),
        (b"<!-- note -->pear<![if word]><![odd]><svg><text>logo</text></svg> plum", "pear plum"),
        ('<meta charset="windows-1251">груша'.encode("cp1251"), "груша"),
        ('<meta charset="iso-8859-1">café'.encode(), "café"),
        ("<p>café</p>".encode("utf-16"), "café"),
    ],
)
def test_a_page(content, wanted):
    Path("a.html").write_bytes(content)
    assert read("a.html")[0] == {"a.html": wanted}


def test_pages_are_told_by_name_or_content_and_can_be_read_as_they_are():
    Path("in/a.htm.gz").write_bytes(gzip.compress(b"<p>pear</p>"))
    Path("in/b").write_text("<!DOCTYPE html>\n<html><body>plum</body></html>")
    Path("in/c.txt").write_text("fig <em>")
    assert list(read("in")[0].values()) == ["pear", "plum", "em fig"]
    assert read("in", format="files")[0]["b"] == "body doctype html plum"
    assert read("in", format="html")[0]["c.txt"] == "fig"


def test_mail_in_any_encoding_and_of_any_structure():
    messages = [mail("café", cte=cte) for cte in ("8bit", "base64", "quoted-printable")]
    messages.append(mail("café", charset="latin-1", cte="base64"))
    messages.append(mail("<p>caf&eacute;</p>", subtype="html"))
    messages.append(both := mail("café"))
    both.add_alternative("<p>other</p>", subtype="html")
    both.add_attachment("attached words", filename="a.txt")
    both.add_attachment(b"\0\1", "image", "png")
    for number, message in enumerate(messages):
        Path(f"in/{number}.eml").write_bytes(bytes(message))
    terms, obs = read("in")
    assert set(terms.values()) == {"café"}
    assert obs.drop_duplicates().to_dict("records") == [
        {"date": "2023-11-03T09:00:00+01:00", "sender": "Zoë <zoe@example.org>", "subject": "Grüße"}
    ]
    terms, obs = read("in", text_column=["subject", "text"], metadata=["date"])
    assert terms["0.eml"] == "café grüße" and list(obs) == ["date"]


def test_broken_mail_keeps_its_words():
    head = (
        b"Message-ID: <1@x>\nFrom: Zo\xeb\nDate: some day\nSubject: =?x?b?!?= =?utf-8?q?=C3=A9?=\n"
    )
    Path("in/1.").write_bytes(head + b"Content-Type: text/plain; charset=nonsense\n\ncaf\xe9\n")
    Path("in/2.").write_bytes(head + b"Content-Type: multipart/mixed; boundary=x\n\npear\n")
    Path("in/3.").write_bytes(b"From: me\nSubject: a letter\n\nplum\n")
    terms, obs = read("in")
    assert list(terms.values()) == ["café", "pear", "from letter me plum subject"]
    assert obs.iloc[0].tolist() == ["some day", "Zoë", "é"]


@pytest.mark.parametrize("name", ["inbox.mbox", "Inbox"])
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_an_mbox_has_the_mails_that_python_finds_in_it(name, line_end, monkeypatch):
    with closing(mailbox.mbox(name)) as box:
        for number in range(40):
            box.add(mail(f"word{number}\n\nFrom here on", f"note {number}", cte="8bit"))
    Path(name).write_bytes(Path(name).read_bytes().replace(b"\n", line_end))
    monkeypatch.setattr(files, "_READ_BYTES", 301)  # so that reads end within postmarks
    terms, obs = read(name)
    assert terms == {f"{name}:{k + 1}": f"from here on word{k}" for k in range(40)}
    assert list(obs["subject"]) == [f"note {number}" for number in range(40)]


def test_transform_and_workers_read_them_alike(client):
    for number in range(4):
        Path(f"in/{number}.eml").write_bytes(bytes(mail(f"pear word{number}", cte="base64")))
    Path("in/4.html").write_text("<p>pear word1</p>")
    assert read("in", client=client)[0] == read("in")[0]
    result = dnmf.fit("V", 2)
    for path in ("in/1.eml", "in/4.html"):
        np.testing.assert_allclose(result.transform(path), result.transform(["pear word1"]))


def test_a_database_is_refused_by_name_and_its_rows_are_read():
    with closing(sqlite3.connect("notes.db")) as connection:
        connection.execute("create table notes (id, title, body)")
        connection.execute("insert into notes values (7, 'fruit', 'a pear and a ripe plum')")
        connection.commit()
        for call in (read, lambda path: dnmf.fit(path, 1)):
            with pytest.raises(dnmf.InputError, match=r"SQLite database.*select id, body"):
                call("notes.db")
        words = "and pear plum ripe"
        assert read(connection.execute("select id, body from notes"))[0] == {"7": words}
        assert read(connection.execute("select body from notes"))[0] == {"0": words}
        with pytest.raises(dnmf.InputError, match="tuple that holds a text"):
            read(connection.execute("select 'a', title, body from notes").fetchall())
        assert read(connection.execute("select body, title from notes"))[0] == {"0": words}
        terms, obs = read(connection.execute("select * from notes"), metadata=["title"])
        assert terms == {"7": words} and list(obs["title"]) == ["fruit"]
        connection.row_factory = sqlite3.Row
        assert read(connection.execute("select * from notes").fetchall())[0] == {"7": words}


def test_a_maildir_is_read_with_its_folders_and_without_its_housekeeping():
    box = mailbox.Maildir("box")
    box.add(mail("pear"))
    box.add_folder("Sent").add(mail("plum"))
    Path("box/dovecot-uidlist").write_text("3 V1 N2")
    with pytest.warns(UserWarning, match="skipped 1 file.*dovecot-uidlist"):
        assert sorted(read("box")[0].values()) == ["pear", "plum"]


def test_stop_words_of_several_languages(command):
    Path("a.txt").write_text("the pear und die plum de\n")
    Path("own").write_text("plum\n")
    for given in (["english", "German"], "english,de", "en+german"):
        assert read("a.txt", stop_words=given)[0] == {"a.txt:1": "pear plum"}
    assert read("a.txt", stop_words=["en", "de"])[0] == {"a.txt:1": "die pear plum the und"}
    with pytest.warns(UserWarning, match="mixes the language 'english'"):
        read("a.txt", stop_words=["english", "germn"])
    flags = [word for each in ("english", "german", "own") for word in ("--stop-words", each)]
    assert command("vectorize", "a.txt", "W", "--min-df", 1, "--max-df", "1.0", *flags)[0] == 0
    assert list(dnmf.prepare("W").column_names) == ["pear"]
