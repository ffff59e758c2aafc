"""`discover`, night after night."""

import json

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from sklearn.metrics import normalized_mutual_info_score as nmi

import dnmf
from tests.support.prose import FOOTER_WORDS, leading_topics, prose, with_footers

TEXTS, LABELS = prose()
FRAME = pd.DataFrame(
    {
        "text": with_footers(TEXTS),
        "date": pd.date_range("2024-01-01", periods=900).strftime("%Y-%m-%d"),
        "desk": [f"desk {label}" for label in LABELS],
    }
)


def add_night(folder, night):
    folder.mkdir(exist_ok=True)
    rows = FRAME[450 * night : 450 * night + 450]
    rows.to_json(folder / f"{night}.jsonl", orient="records", lines=True)
    return folder


def runs_in(output):
    return sorted(path.name for path in (output / "runs").iterdir() if path.is_dir())


def test_two_nights(tmp_path):
    output = tmp_path / "out"
    first = dnmf.discover(add_night(tmp_path / "text", 0), 6, output=output)
    second = dnmf.discover(add_night(tmp_path / "text", 1), 6, output=output)
    assert second.changes == {"kept": list(range(6)), "new": [], "retired": []}
    assert (second.ids[leading_topics(second)[:450]] == first.ids[leading_topics(first)]).all()
    assert nmi(LABELS, leading_topics(second)) > 0.98
    assert not FOOTER_WORDS & set(second.column_names)
    assert second.prevalence("desk").max(axis=1).min() > 0.7
    assert second.top_documents(1, excerpts=True)[0][0]["excerpt"]
    page = (output / "report.html").read_text()
    assert "this message is confidential" in page and "desk 3" in page and "2025" in page

    again = dnmf.discover(tmp_path / "text", 6, output=output, memory_limit="2GB")
    np.testing.assert_array_equal(again.W, second.W)
    assert len(runs_in(output)) == 2


def test_other_settings_make_another_run(tmp_path):
    for r in (6, 4, 6):
        assert len(dnmf.discover(TEXTS, r, output=tmp_path, keep=2).ids) == r
        assert len(dnmf.load(tmp_path / "runs").ids) == r
    assert [name[:5] for name in runs_in(tmp_path)] == ["00002", "00003"]


@pytest.mark.parametrize("source", [TEXTS, FRAME, FRAME.text], ids=["list", "frame", "series"])
def test_texts_in_memory_are_added_once(tmp_path, source):
    sources = source[:400], source[:400], source[:700], source[700:], source[700:]
    results = [dnmf.discover(each, 6, output=tmp_path) for each in sources]
    assert [len(result.W) for result in results] == [400, 400, 700, 900, 900]
    assert nmi(LABELS, leading_topics(results[-1])) > 0.98


def test_an_interrupted_call_goes_on(tmp_path):
    def interrupt(record):
        if record.iteration == 3:
            raise KeyboardInterrupt

    options = {"output": tmp_path, "checkpoint_every": 0, "tol": 0, "max_iter": 5}
    with pytest.raises(KeyboardInterrupt):
        dnmf.discover(TEXTS, 6, callback=interrupt, **options)
    seen = []
    result = dnmf.discover(
        TEXTS, 6, callback=lambda record: seen.append(record.iteration), **options
    )
    assert seen[0] > 1 and len(result.W) == 900 and len(runs_in(tmp_path)) == 1


def test_on_a_cluster(client, tmp_path):
    with get_task_stream(client) as stream:
        result = dnmf.discover(
            add_night(tmp_path / "text", 0), 6, output=tmp_path / "out", client=client
        )
    tasks = {task["key"].rpartition("-")[0] for task in stream.data}
    assert {"dnmf-draw-the-sample", "dnmf-count"} <= tasks and "dnmf-multiply" not in tasks
    assert nmi(LABELS[:450], leading_topics(result)) > 0.98


def test_in_a_bucket(s3):
    url, options = s3
    result = dnmf.discover(FRAME, 6, output=f"{url}/out", storage_options=options)
    assert (
        result.transform(TEXTS[:50]).argmax(axis=1).tolist()
        == result.W[:50].argmax(axis=1).tolist()
    )


def test_the_command_with_a_file_of_settings(command, tmp_path, monkeypatch):
    text = add_night(tmp_path / "text", 0)
    (tmp_path / "job.toml").write_text(f'text = "{text}"\nmetadata = "date"\nmin_df = 3\nrank = 2')
    monkeypatch.setenv("DNMF_RANK", "6")
    flags = "--config", tmp_path / "job.toml", "--no-phrases", "--log-format", "json"
    summary = json.loads(command("discover", "-o", tmp_path / "out", *flags)[1].splitlines()[-1])
    assert summary["rank"] == 6 and summary["report"] == f"{tmp_path}/out/report.html"
    assert "phrases" not in command("info", tmp_path / "out/corpus.zarr")[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"min_dff": 2}, "min_df"),
        ({"like": "V"}, "does not take like"),
        ({"r": 0}, "r must"),
        ({"loss": "none"}, "loss"),
    ],
)
def test_refusals(tmp_path, settings, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.discover(TEXTS, **{"r": 6, "output": tmp_path} | settings)


def test_a_bad_setting_of_the_fit_is_refused_before_any_text_is_read(tmp_path):
    with pytest.raises(dnmf.InputError, match="solver"):
        dnmf.discover(["rain and wind"] * 9, 2, output=tmp_path / "out", solver="best")
    assert not (tmp_path / "out").exists()
