"""A tree's report in a browser, and the edits that a reader makes there."""

import tomllib

import pytest
from playwright.sync_api import expect

from dnmf._results.edits import Edits
from tests.support.browser import CHROMIUM, chromium, listed_ids, opened
from tests.support.prose import shares_of, subject_words

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH, or in $CHROMIUM")

HOSTILE = '</script><img src=x onerror=alert(1)> "/\\'


def test_a_reader_unfolds_the_areas_and_saves_edits(tree, tmp_path):
    areas = shares_of(tree.level(0)).mean().sort_values(ascending=False).index.tolist()
    a, b, c = (tree.ids[tree.parents == area].tolist() for area in areas)
    tree.edit(names={areas[0]: HOSTILE}, hide=[c[0]]).report(tmp_path / "report.html")
    with chromium() as browser, opened(browser, tmp_path / "report.html") as page:
        assert listed_ids(page) == areas
        expect(page.locator("#topics .name")).to_have_text(HOSTILE)
        page.get_by_role("button", name=f"3 topics of {areas[1]}").click()
        assert listed_ids(page)[:2] == areas[:2] and sorted(listed_ids(page)[2:5]) == b
        shares = [float(x[:-1]) for x in page.locator("#topics .share").all_inner_texts()]
        assert shares[1] == pytest.approx(sum(shares[2:5]), abs=0.2)
        page.get_by_role("searchbox").fill(subject_words(0)[0])
        assert set(listed_ids(page)) & set(tree.ids)
        page.get_by_role("searchbox").fill("")

        page.evaluate(f"location.hash = 'topic={a[0]}'")
        expect(page.locator("#topic-origin")).to_contain_text(HOSTILE)
        page.get_by_text("Rename, merge or hide", exact=True).click()
        page.get_by_label("Name").press_sequentially("a/b")
        expect(page.locator("#topic-title")).to_have_text(f"Topic {a[0]}: a/b")
        page.get_by_label("Merge into").select_option(str(a[1]))
        page.evaluate(f"location.hash = 'topic={b[0]}'")
        expect(page.get_by_label("Name")).to_have_value("")
        page.get_by_label("Hide").check()
        page.get_by_role("link", name="Save the edits").click()
        page.locator("#edit-list li", has_text=f"{c[0]} ").filter(
            has_text="hidden"
        ).first.get_by_role("button").click()
        with page.expect_download() as download:
            page.get_by_role("button", name="Save edits.toml").click()
        saved = tomllib.loads(download.value.path().read_text())
    names = {areas[0]: HOSTILE, a[0]: "a/b"}
    assert Edits.of(saved) == Edits(names, merge=((a[1], a[0]),), hide=(b[0],))
    assert tree.edit(**saved).names[tree.ids.tolist().index(a[1])] == "a/b"
