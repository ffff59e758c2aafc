"""What a reader asks of the report: growth, peaks, words, documents, and the way back."""

import base64
import io
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

import dnmf
from tests.support.browser import (
    CHROMIUM,
    FIREFOX,
    PHONE,
    address_of,
    chromium,
    firefox,
    fits_the_screen,
    listed_ids,
    opened,
)
from tests.support.text import documents

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH, or in $CHROMIUM")

SUBJECTS = {
    "radio": "802.11 wireless antenna beacon channel",
    "keys": "x.509 certificate TLS 1.3 handshake cipher",
    "army": "warfare soldiers battle Café troops",
    "mail": "forward award message reply inbox",
    "tokyo": "東京都 大阪府 新幹線 ramen",
    **{f"s{k}": " ".join(f"s{k}w{j}" for j in range(5)) for k in range(19)},
}
URLS = [
    "https://example.org/a?b=1&c=<2>",
    "javascript:alert(1)",
    "//example.org",
    "HTTP://EXAMPLE.ORG",
]


def archive():
    """Radio grows. The years before 2020 have five documents, all on mail."""
    rng = np.random.default_rng(0)
    years = np.r_[2001, 2005, 2005, 2011, 2019, np.repeat(np.arange(2020, 2025), 240)]
    subjects = rng.choice(list(SUBJECTS), len(years))
    subjects[rng.random(len(years)) < (years - 2020) / 20] = "radio"
    subjects[(years == 2022) & (rng.random(len(years)) < 0.15)] = "mail"
    subjects[:5] = "mail"

    def sentence(subject):
        return f"The {' and '.join(rng.choice(SUBJECTS[subject].split(), 4))} here."

    texts = [
        f"Newsletter {' '.join(sentence(x) for _ in range(4))} once{k}"
        for k, x in enumerate(subjects)
    ]
    dates = [f"{year}-01-01" for year in years]
    return pd.DataFrame({"text": texts, "date": dates, "link": np.resize(URLS, len(years))})


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    V = tmp_path_factory.mktemp("archive") / "V"
    return dnmf.fit(dnmf.vectorize(archive(), V, metadata="all", excerpts=110), len(SUBJECTS))


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "report.html"
    result.report(path)
    return path


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def topic_with(result, term):
    return int(result.H[:, list(result.column_names).index(term)].argmax())


@contextmanager
def page_of(browser, result, tmp_path, fragment="", **options):
    result.report(tmp_path / "page.html", **options)
    with opened(browser, tmp_path / "page.html", fragment) as page:
        yield page


def test_growth_between_two_periods_on_a_phone(browser, report, result):
    shares = result.prevalence("date", freq="Y")
    with opened(browser, report, **PHONE) as page:
        page.get_by_label("Sort by").select_option("growth")
        assert listed_ids(page)[0] == topic_with(result, "antenna")
        page.locator("#from").select_option("2022")
        page.locator("#to").select_option("2023")
        growth = shares.loc["2023"] - shares.loc["2022"]
        assert (np.diff(growth[listed_ids(page)]) < 2e-4).all() and fits_the_screen(page)
        page.get_by_label("Reverse the order").click()
        assert listed_ids(page)[0] == growth.idxmin() == topic_with(result, "inbox")
        expect(page.locator(".growth").first).to_contain_text(
            f"{shares.loc['2022'][growth.idxmin()]:.1%}"
        )
        page.locator("#from").select_option("2005")
        expect(page.get_by_role("status")).to_contain_text("2005 has 2 documents, so few")


def test_small_groups_make_no_peak_and_a_point_leads_to_its_documents(browser, report, result):
    mail = topic_with(result, "inbox")
    weights = pd.Series(result.W[:, mail])[archive()["date"] == "2024-01-01"]
    with opened(browser, report, f"#topic={mail}") as page:
        expect(page.locator("#course .reading")).to_contain_text("Highest: 2022, making up")
        expect(page.locator("#course .reading")).to_contain_text("of its 240 documents")
        box = page.locator("#course svg").bounding_box()
        page.mouse.click(box["x"] + box["width"] - 15, box["y"] + 50)
        assert "period=2024" in address_of(page)
        names = page.locator("#documents li b").all_inner_texts()
        assert names[0] == str(weights.idxmax()) and set(map(int, names)) <= set(weights.index)
        page.locator("#period").select_option(label="date: 2001 to 2020")
        expect(page.locator("#documents li").first).not_to_contain_text("date: 2024")


def test_excerpts_end_well_mark_terms_and_link_only_to_the_web(browser, report, result):
    texts = archive()["text"]
    with opened(browser, report, f"#topic={topic_with(result, 'soldiers')}") as page:
        for item in page.locator("#documents li").all():
            row = int(item.locator("b").inner_text())
            excerpt = item.locator("p").first.inner_text().removesuffix("\xa0…")
            assert texts[row].startswith(f"{excerpt} ") and excerpt.endswith("here.")
            marked = set(item.locator("mark").all_inner_texts())
            assert marked == set(SUBJECTS["army"].split()) & set(excerpt.split())
            links = [link.get_attribute("href") for link in item.locator("a").all()]
            assert links == [URLS[row % 4]] * (row % 4 in (0, 3))


def test_a_query_is_split_as_the_text_was(browser, report, result):
    with opened(browser, report) as page:
        for query, term, said in (
            ("war", "warfare", ""),
            ("802.11", "antenna", ""),
            ("X.509", "cipher", "“x” is too short"),
            ("TLS 1.3", "cipher", "“3” is too short"),
            ("cafe soldier", "troops", ""),
            ("新幹線", "ramen", ""),
            ("the beacon", "antenna", "“the” was left out as too common: it is a stop word"),
            ("newsletter", None, "too common: it is in over 80% of the documents"),
            ("once7", None, "too rare (a term must be in 2 documents)"),
            ("ward", None, "“ward” is in no topic"),
        ):
            page.get_by_role("searchbox").fill(query)
            assert listed_ids(page) == ([topic_with(result, term)] if term else []), query
            expect(page.get_by_role("status")).to_contain_text(said)


def test_a_query_follows_a_token_pattern(browser, tmp_path):
    V = dnmf.vectorize(archive(), tmp_path / "V", token_pattern=r"(?u)\b\w[\w.]+\w\b")
    result = dnmf.fit(V, len(SUBJECTS))
    with page_of(browser, result, tmp_path, "#search=(X.509)+ab") as page:
        assert listed_ids(page) == [topic_with(result, "x.509")]
        expect(page.get_by_role("status")).to_contain_text("“ab” does not fit the pattern")


@pytest.mark.slow
def test_every_terms_link_lists_its_topic(browser, folder, tmp_path):
    with page_of(browser, dnmf.fit(folder / "V", 8), tmp_path, "#topic=5&slider=7") as page:
        for at in range(page.locator("#terms a").count()):
            page.locator("#terms a").nth(at).dispatch_event("click")
            assert 5 in listed_ids(page)
            page.go_back()


def test_back_reload_and_links_restore_the_whole_view(browser, report, result):
    small = {"viewport": {"width": 1200, "height": 500}}
    with opened(browser, report, **small) as page:
        page.get_by_role("searchbox").fill("s1")
        page.get_by_role("button", name="Coherence").click()
        page.get_by_label("Share of").select_option("date: 2023")
        order = listed_ids(page)
        page.locator("#topics tbody a").last.scroll_into_view_if_needed()
        top = page.evaluate("scrollY")
        page.locator("#topics tbody a").last.dispatch_event("click")
        page.get_by_role("slider").fill("6")
        link = address_of(page)
        page.locator("#previous").dispatch_event("contextmenu")
        copied = page.locator("#previous").get_attribute("href")
        assert copied == "#" + link.partition("#")[2].replace(f"c={order[-1]}", f"c={order[-2]}")
        page.locator("#terms a").first.click()
        assert order[-1] in listed_ids(page) != order
        page.go_back()
        expect(page.locator("#lambda")).to_have_text("λ = 0.4")
        for action in (page.go_back, page.reload):
            action()
            expect(page.get_by_role("searchbox")).to_have_value("s1")
            assert listed_ids(page) == order and page.evaluate("scrollY") == top > 0
    with opened(browser, report, "#" + link.partition("#")[2]) as page:
        expect(page.locator("#lambda")).to_have_text("λ = 0.4")
        expect(page.locator("#topic-facts")).to_contain_text("in date: 2023")
        page.keyboard.press("/")
        assert listed_ids(page) == order
        page.keyboard.type("ramen")
        expect(page.get_by_role("searchbox")).to_have_value("ramen")
        expect(page.get_by_label("Sort by")).to_have_value("coherence")


def test_a_damaged_address_and_a_focused_row(browser, report):
    wrong = "#sort=constructor&group=x&from=y&slider=z&zoom=-9&open=q&period=r&__proto__=1"
    with opened(browser, report, wrong, viewport={"width": 1200, "height": 400}) as page:
        page.locator("#topics tbody a").last.focus()
        for _ in range(15):
            page.keyboard.press("Shift+Tab")
            head = page.locator("#topics thead th").first.bounding_box()
            assert page.locator(":focus").bounding_box()["y"] >= head["y"] + head["height"]
        page.keyboard.press("Enter")
        assert "NaN" not in page.locator("main").inner_text()


def test_what_has_changed_is_told_and_filtered(browser, tmp_path):
    nights = [
        documents(400, 0, ["fruit"] * 8 + ["tree"] * 8 + ["bird"] * 8 + ["moss"]),
        documents(300, 1, ["fruit"] * 4 + ["tree"] * 2 + ["ship"] * 2),
    ]
    for run, texts in zip(("monday", "tuesday"), nights, strict=True):
        result = dnmf.discover(texts, 4, output=tmp_path, run=run, weighting="tfidf", phrases=False)
    (new,), (retired,) = result.changes["new"], result.changes["retired"]
    with opened(browser, tmp_path / "report.html", f"#topic={retired}") as page:
        expect(page.locator("h1")).to_contain_text("run tuesday")
        expect(page.get_by_role("status")).to_contain_text(
            "retired since the run monday. It was: moss"
        )
        for mark, topic, said in (
            ("new", new, "since the run monday"),
            ("rising", result.ids[topic_with(result, "fruit0")], "of the 300 documents added"),
        ):
            page.get_by_label("Show", exact=True).select_option(mark)
            assert listed_ids(page) == [topic]
            page.locator("#topics tbody a").click()
            expect(page.locator("#topic-change")).to_contain_text(said)
            page.go_back()


def test_marks_sort_and_filter_and_edited_ids_are_explained(browser, tmp_path):
    edited = dnmf.fit(dnmf.vectorize(archive(), tmp_path / "V"), 30).edit(merge=[[1, 2]], hide=[3])
    with page_of(browser, edited, tmp_path, "#mark=flawed") as page:
        flawed = listed_ids(page)
        assert page.locator("#topics tbody tr:has(.mark)").count() == len(flawed) > 0
        page.get_by_label("Show", exact=True).select_option("")
        page.get_by_label("Sort by").select_option("marks")
        assert set(listed_ids(page)[: len(flawed)]) == set(flawed)
        for topic, said in ((2, "Topic 2 is merged into 1"), (3, "Topic 3 is hidden")):
            page.evaluate(f"location.hash = 'topic={topic}'")
            expect(page.get_by_role("status")).to_contain_text(said)


@pytest.mark.parametrize("turned", [False, True])
def test_images_have_pictures_and_no_pixel_numbers(browser, tmp_path, turned):
    rng = np.random.default_rng(0)
    V = rng.random((40, 3)) @ rng.random((3, 48)) ** 3 + 0.2 * rng.random((40, 48))
    given = V.T.copy() if turned else V
    result = dnmf.fit(given, 3)
    heaviest = (result.H[0] if turned else result.W[:, 0]).argmax()
    with page_of(browser, result, tmp_path, V=given, image_shape=(6, 8)) as page:
        assert not page.locator("#topics tbody bdi").count()
        page.get_by_role("link", name="Component 0").click()
        assert not page.get_by_role("slider").count()
        expect(page.locator("#neighbours img")).to_have_count(2)
        source = page.locator("#documents img").first.get_attribute("src")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))))
    np.testing.assert_allclose(pixels.ravel(), 255 * V[heaviest] / V[heaviest].max(), atol=0.51)


@pytest.mark.slow
@pytest.mark.skipif(not FIREFOX, reason="needs Firefox on PATH")
def test_back_reload_and_links_in_firefox(report, result, tmp_path):
    with firefox(tmp_path) as driver:

        def find(selector):
            return driver.find_element("css selector", selector)

        def rows():
            return [x.text for x in driver.find_elements("css selector", "#topics tbody th")]

        driver.set_window_rect(width=1200, height=600)
        driver.navigate(f"{report.as_uri()}#sort=growth&from=2021")
        find("#search").send_keys("s1")
        order = rows()
        find("#topics tbody tr:last-child a").click()
        assert find("#documents mark").text.startswith("s1") and "sort=growth" in driver.get_url()
        find("#terms a").click()
        assert order[-1] in rows() != order
        driver.go_back()
        for action in (driver.go_back, driver.refresh):
            action()
            assert rows() == order and find("#from").get_property("value") == "2021"
            assert driver.execute_script("return window.scrollY") > 0
        driver.navigate(f"{report.as_uri()}#search=802.11")
        assert rows() == [str(topic_with(result, "antenna"))]
