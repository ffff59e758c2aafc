"""`Result.edit`, `dnmf edit`, and edits from night to night."""

import io
import json
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import normalized_mutual_info_score as nmi

import dnmf
from dnmf._results.edits import Edits
from tests.steering.conftest import AREAS, SUBJECTS, TEXTS
from tests.support.prose import nested_prose, read, shares_of, subject_words

HOSTILE = '=1+1 <b>"$x$"</b> \\ \x7f\u202e{{ 7 }}'
DESKS = [f"desk {k % 2}" for k in SUBJECTS]


@pytest.fixture(scope="module")
def nine(V):
    return dnmf.fit(V, 9)


@pytest.fixture(scope="module")
def edited(nine):
    return nine.edit(names={0: HOSTILE, 4: "Both"}, merge=[[2, 4]], hide=[1])


def test_the_model_stays_and_the_shares_follow(nine, edited):
    np.testing.assert_array_equal(edited.W, nine.W)
    assert edited.ids.tolist() == nine.ids.tolist() and nine.names[0] != HOSTILE
    assert edited.names == [HOSTILE, nine.names[1], "Both", nine.names[3], "Both", *nine.names[5:]]
    shares = shares_of(nine).drop(columns=1)
    shares[2] += shares.pop(4)
    expected = shares.div(shares.sum(axis=1), axis=0).groupby(DESKS).mean()
    pd.testing.assert_frame_equal(
        edited.prevalence("desk"), expected, check_names=False, check_dtype=False, atol=1e-5
    )


def test_lists_stay_in_step_with_the_ids(nine, edited):
    terms = edited.top_terms(200)
    assert terms[2] == terms[4] and terms[1] == nine.top_terms(200)[1]
    assert {*nine.top_terms(3)[2], *nine.top_terms(3)[4]} <= set(terms[2])
    documents = edited.top_documents(60)
    assert documents[2] == documents[4] and len(edited.coherence()) == 9


def test_tables_and_plots_follow(edited, tmp_path, command):
    edited.save(tmp_path / "result")
    visible = [0, 2, 3, 5, 6, 7, 8]
    for what in ("topics", "coherence", "documents"):
        command(
            "export",
            tmp_path / "result",
            "--what",
            what,
            "-o",
            path := tmp_path / f"{what}.parquet",
        )
        names = pd.read_parquet(path).groupby("component")["name"].first()
        assert names.index.tolist() == visible and names[[0, 2]].tolist() == [HOSTILE, "Both"]
    _, printed, _ = command("export", tmp_path / "result", "--what", "prevalence", "--by", "desk")
    assert list(pd.read_csv(io.StringIO(printed)))[2:] == [f"component_{k}" for k in visible]
    _, printed, _ = command("topics", tmp_path / "result")
    assert (
        "Both: " in printed and printed.endswith("hidden: 1\n") and len(printed.splitlines()) == 8
    )
    titles = [ax.get_title() for ax in edited.plot_top_terms().flat if ax.axison]
    assert len(titles) == 7 and titles[1] == "2: Both" and r"\$x\$" in titles[0]
    assert "2: Both" in [x.get_text() for x in edited.plot_prevalence("desk").get_yticklabels()]
    assert "&lt;b&gt;" in edited._repr_html_() and '<b>"$x' not in edited._repr_html_()


def test_edits_add_up_and_can_be_undone(nine, edited):
    more = pickle.loads(pickle.dumps(edited)).edit(names={0: None, 2: "Three"}, merge=[[5, 4]])
    assert more.names[0] == nine.names[0] and more.names[2] == more.names[5] == "Three"
    assert more.prevalence("desk").columns.tolist() == [0, 2, 3, 6, 7, 8]
    assert more.edit(reset=True).names == nine.names


def test_shares_add_up_at_every_level_of_an_edited_tree(tree):
    top = tree.level(0).ids.tolist()
    a, b, c = (tree.ids[tree.parents == parent].tolist() for parent in top)
    edited = tree.level(0).edit(names={top[0]: "First"}, hide=[top[2], a[1]], merge=[[a[0], b[0]]])
    assert edited.names[0] == "First"
    leaves, areas = edited.level(1).prevalence("desk"), edited.prevalence("desk")
    assert list(leaves) == [a[0], a[2], *b[1:]] and list(areas) == top[:2] and c
    np.testing.assert_allclose(areas[top[0]], leaves[a[0]] + leaves[a[2]], atol=1e-6)


def test_a_split_changes_only_its_topic(flat, V):
    topic = shares_of(flat)[AREAS == 1].mean().idxmax()
    split = flat.edit(names={topic: "One"}, split={topic: 3})
    is_new = ~np.isin(split.ids, flat.ids)
    assert split.ids[is_new].tolist() == [3, 4, 5] and split.names[topic].startswith("One: ")
    np.testing.assert_array_equal(split.H[~is_new], np.delete(flat.H, topic, axis=0))
    assert nmi(SUBJECTS[AREAS == 1], shares_of(split).idxmax(axis=1)[AREAS == 1]) > 0.97
    X = read(V).to_numpy()
    error = np.linalg.norm(X - split.W @ split.H) / np.linalg.norm(X)
    assert split.relative_error == pytest.approx(error, rel=1e-4)
    for r in (3, 5):
        assert dnmf.fit(V, r, init=split).ids.tolist() == split.ids.tolist()
    other = split.edit(split={(topic + 1) % 3: 2})
    assert {3, 4, 5, 6, 7} < set(other.ids)
    assert other.edit(reset=True).ids.tolist() == flat.ids.tolist()
    with pytest.raises(dnmf.InputError, match=f"is a part of {topic}"):
        split.edit(split={3: 2})


def test_a_leafs_parts_stay_under_its_parent(V):
    tree = dnmf.hierarchy(V, (3, 6))
    leaf = shares_of(tree).mean().idxmax()
    split = tree.edit(split={leaf: 2})
    later = dnmf.hierarchy(V, (3, 6), init=split)
    for each in (split, later):
        parents = dict(zip(each.ids, each.parents, strict=True))
        assert parents[9] == parents[10] == tree.parents[tree.ids == leaf] and len(parents) == 7


def test_a_split_of_a_matrix_in_memory_needs_it_again(V):
    frame = read(V)
    result = dnmf.fit(frame, 3)
    with pytest.raises(dnmf.InputError, match="Give the matrix as V"):
        result.edit(split={0: 2})
    split = result.edit(split={0: 2}, V=frame.iloc[:, ::-1])
    np.testing.assert_array_equal(split.H[2:], result.H[1:])


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"hide": [99]}, "no topic with the id 99"),
        ({"hide": 3}, "must be a list"),
        ({"hide": [0, 1, 2]}, "hide every topic"),
        ({"merge": [3, 4]}, "must be a list"),
        ({"merge": [[3]]}, "at least two"),
        ({"merge": [[0, 4]]}, "of one level"),
        ({"names": ["a"]}, "must be a dict"),
        ({"names": {3: 7}}, "must be text"),
        ({"split": {3: 0}}, "positive integer"),
        ({"split": {0: 2}}, "has children already"),
        ({"split": {3: 2}, "hide": [3]}, "cannot be split and also"),
        ({"split": {3: 500}}, "too few"),
    ],
)
def test_refusals(tree, edits, message):
    with pytest.raises(dnmf.InputError, match=message):
        tree.edit(**edits)


def test_the_command_edits_in_place_and_prints_the_file(V, tmp_path, command):
    result = tmp_path / "result"
    dnmf.fit(V, 3, output=result)
    code, printed, _ = command(
        "edit", result, "--name", f"0={HOSTILE}", "--hide", 1, "--split", "2=2"
    )
    expected = {"merge": [], "hide": [1], "names": {"0": HOSTILE}, "split": {"2": 2}}
    assert code == 0 and tomllib.loads(printed) == expected
    assert dnmf.fit(V, 3, output=result).ids.tolist() == [0, 1, 3, 4]  # still that call's result
    (tmp_path / "edits.toml").write_text(
        "merge = [[3, 0]]\nhide = [77]\nsplit = {2 = 2}", "utf-8-sig"
    )
    _, printed, logged = command("edit", result, "--file", tmp_path / "edits.toml")
    assert Edits.of(tomllib.loads(printed)) == Edits(merge=((3, 0),), split={2: 2})
    assert "77" in logged and command("edit", result)[1] == printed
    assert command("edit", result, "--hide", 77)[0] == 2


def test_edits_hold_from_night_to_night_until_their_topic_is_retired(tmp_path, command):
    (tmp_path / "text").mkdir()
    settings = tmp_path / "job.toml"
    seeds = json.dumps(subject_words(4)[:2])
    settings.write_text(f'rank = 4\nlog_format = "json"\n[seed_terms]\nfour = {seeds}')

    def night(texts, *flags):
        if texts:
            (tmp_path / f"text/{len(texts)}.jsonl").write_text(
                "\n".join(json.dumps({"text": text}) for text in texts)
            )
        out = tmp_path / "out"
        code, printed, _ = command(
            "discover", tmp_path / "text", "--config", settings, "-o", out, *flags
        )
        assert code == 0
        return json.loads(printed), dnmf.load(out)

    _, first = night(TEXTS)
    areas = [shares_of(first)[AREAS == k].mean()[1:].idxmax() for k in range(3)]
    command("edit", tmp_path / "out", "--name", f"{areas[1]}=Middle", "--split", f"{areas[0]}=3")
    assert night([])[0]["run"].startswith("00001")
    summary, second = night(nested_prose(200, seed=1)[0])
    assert {"four", "Middle"} < set(second.names) and not summary["changes"]["retired"]
    assert len(second.ids) == 6

    file = tmp_path / "edits.toml"
    file.write_text(f'hide = [{areas[2]}]\n[names]\n{areas[1]} = "Centre"\n99 = "Gone"')
    summary, third = night(nested_prose(100, seed=2)[0], "--edits", file)
    assert "Centre" in third.names and sorted(third.ids) == [0, 1, 2, 3]
    assert summary["retired_edits"] == [{"id": 99, "name": "Gone"}]
    assert "<b>99</b> <bdi>Gone</bdi>" in (tmp_path / "out/report.html").read_text()

    file.write_text("hdie = [1]")
    code, _, logged = command(
        "discover", "nowhere", "-r", 4, "-o", tmp_path / "out", "--edits", file
    )
    assert code == 2 and "Did you mean hide?" in logged


def test_a_merged_topic_outlives_its_first_member(V, nine, tmp_path, caplog):
    gone, stays = (shares_of(nine)[SUBJECTS == k].mean().idxmax() for k in (0, 8))
    edited = nine.edit(names={gone: "Both"}, merge=[[gone, stays]])
    texts = [text for text, area in zip(TEXTS, AREAS, strict=True) if area]
    later = dnmf.fit(dnmf.vectorize(texts, tmp_path / "V", weighting="topics"), 6, init=edited)
    assert later.names[later.ids.tolist().index(stays)] == "Both"
    assert f"The edited topic {gone}, 'Both', is not in this result" in caplog.text


def test_discover_grows_a_tree_from_night_to_night(tmp_path, command):
    first = dnmf.discover(TEXTS[:600], (3, 9), output=tmp_path, edits={"names": {0: "First"}})
    later = dnmf.discover(TEXTS, (3, 9), output=tmp_path)
    assert later.level(0).names[0] == "First" and sorted(later.ids) == sorted(first.ids)
    assert dnmf.discover(TEXTS, (3, 9), output=tmp_path).changes == later.changes
    lines = command("topics", tmp_path)[1].splitlines()
    assert [line.startswith(4 * " ") for line in lines] == [False, True, True, True] * 3
    _, printed, _ = command("export", tmp_path, "--level", 0, "-k", 1)
    assert pd.read_csv(io.StringIO(printed))["name"][0] == "First"


def test_a_start_with_other_edits_is_another_run(V, flat, tmp_path):
    def fit_from(name):
        return dnmf.fit(V, 3, init=flat.edit(names={0: name}), output=tmp_path / "out")

    assert fit_from("One").names[0] == fit_from("One").names[0] == "One"
    with pytest.raises(dnmf.InputError, match="a different init"):
        fit_from("Another")


def test_a_topic_has_the_same_name_and_terms_everywhere(tree, tmp_path, command):
    siblings = tree.ids[tree.parents == tree.parents[0]].tolist()
    edited = tree.edit(hide=siblings[1:])
    names = dict(zip(edited.ids.tolist(), edited.names, strict=True))
    table = edited.assignments()
    assert table["topic"].map(names).tolist() == table["name"].tolist()
    edited.save(tmp_path / "tree")
    printed = command("topics", tmp_path / "tree", "--top", 20)[1]
    assert ", ".join(edited.top_terms(20, by="distinctive")[0]) in printed


def test_a_saved_level_tells_of_the_edits_that_it_loses(tree, tmp_path):
    with pytest.warns(UserWarning, match="Save the whole tree"):
        tree.edit(hide=[tree.ids[0]]).level(0).save(tmp_path / "level")


def test_a_file_edits_the_parts_of_its_own_split(V, tmp_path, command):
    result, file = tmp_path / "result", tmp_path / "edits.toml"
    dnmf.fit(V, 3, output=result)
    file.write_text('hide = [4, 77]\nnames = {3 = "Part"}\nsplit = {2 = 2}')
    for _ in range(2):
        _, printed, logged = command("edit", result, "--file", file)
        assert Edits.of(tomllib.loads(printed)) == Edits({3: "Part"}, hide=(4,), split={2: 2})
        assert logged.count("is not in this result") == 1 and "do not change" in logged
        assert dnmf.load(result).names[2] == "Part"


def test_flat_topics_keep_their_ids_and_edits_in_a_tree(V, nine, tmp_path):
    named = nine.edit(names={k: f"N{k}" for k in range(9)})
    tree = dnmf.hierarchy(V, (3, 9), init=named)
    areas = tree.level(0)
    assert {f"N{k}" for k in range(9)} <= {*tree.names, *areas.names}
    assert not set(tree.ids) & set(areas.ids) and len(tree.changes["kept"]) >= 6
    assert tree.changes["retired"] == areas.changes["retired"] == []
    for number in tree.changes["kept"]:
        assert tree.top_terms(1)[tree.ids.tolist().index(number)][0] in nine.top_terms(8)[number]

    merged = dnmf.hierarchy(V, (3, 9), init=nine.edit(merge=[range(9)]))
    assert len(merged.prevalence("desk").columns) == len(tree.changes["new"]) + 1
