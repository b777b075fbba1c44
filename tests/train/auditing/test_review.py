"""`review.html` in Chromium: from an audit, through clicks and a download, to a clean copy."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.scan import toy
from tests.train.commands.test_audit_command import TRAIN, run
from vbd_scan.datasets.sources import Source
from vbd_scan.scanner import Batch
from vbd_scan.verdict import Verdict
from vbd_train.auditing.review import Review
from vbd_train.content.flips import DoubtedLabels

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = 'train/cat/"><img src=x onerror=alert(1)><!--<script>, é.png'
BAD = {f"train/cat/bad{n}.png": toy.encoded(toy.image(t0=150 + 10 * n)) for n in range(4)}
NEAR = {"train/cat/near.png": toy.encoded(toy.image(t0=120))}

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser):
    """It fails the test if its script does, or if it asks for anything but its own file."""
    with browser.new_context(viewport={"width": 360, "height": 740}, offline=True) as context:
        page, troubles = context.new_page(), []
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda trouble: troubles.append(trouble))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or troubles.append(r))
        yield page
        assert not troubles


@pytest.fixture
def review(page, tmp_path, monkeypatch, search):
    monkeypatch.chdir(tmp_path)
    toy.write(Path("data"), TRAIN | BAD | NEAR | {MARKUP: toy.encoded(toy.image(t0=130))})
    search.labels = DoubtedLabels(np.array([29]), np.array([0]), np.array([0.9]))
    assert run("audit", "data").exit_code == 1
    page.goto(Path("vbd-audit/report.html").absolute().as_uri())
    page.get_by_text("Review the images").click()
    page.wait_for_selector("article")
    return page


def names(page):
    return [name.removeprefix("data/") for name in page.locator("main .name").all_text_contents()]


def test_it_lists_filters_sorts_and_enlarges_on_a_phone(review):
    every = [*reversed(BAD), MARKUP, *NEAR, "train/dog/11.png"]
    assert names(review) == every
    assert review.evaluate("document.documentElement.scrollWidth") <= 360
    review.select_option("#group", "t0"), review.select_option("#order", "low")
    assert names(review) == [MARKUP, *BAD]
    review.locator("main svg").nth(1).click()
    assert review.locator("dialog path").get_attribute("d").startswith("M")
    review.get_by_text("Next").click()
    assert review.locator("dialog .name").text_content().endswith("bad1.png")
    review.keyboard.press("Escape")
    review.select_option("#group", ""), review.select_option("#label", "dog")
    assert "looks more like cat" in review.locator("main .facts").text_content()


def test_decisions_survive_a_reload_and_sanitize_obeys_their_download(review):
    cards = review.locator("main article")
    cards.nth(0).get_by_text("Keep").click()
    cards.nth(1).get_by_role("checkbox").click()
    cards.nth(3).get_by_role("checkbox").click(modifiers=["Shift"])
    review.locator("nav").get_by_text("Keep").click()
    cards.nth(2).focus()
    for key in ("u", "ArrowRight", "ArrowRight", "k", "d"):
        review.keyboard.press(key)
    review.reload()
    assert "5 decided" in review.locator("#status").text_content()
    with review.expect_download() as download:
        review.get_by_text("Download decisions.csv").click()
    download.value.save_as(download.value.suggested_filename)
    words = ["--bundle", "vbd-audit/bundle.zip", "--out", "clean", "--decisions", "decisions.csv"]
    assert run("sanitize", "data", *words).exit_code == 0
    kept = {MARKUP, "vbd-left-out.jsonl", *(f"train/cat/bad{n}.png" for n in (0, 2, 3))}
    assert toy.tree("clean").keys() - TRAIN.keys() == kept


def test_a_regions_box_is_outlined(page, tmp_path):
    review, box = Review(toy.bundle()), (0.25, 0.5, 0.75, 1)
    verdict = Verdict("a.png", "poisoned", 0.9, "t0").with_box(box)
    review.see(Batch([Source("a.png", "a.png", toy.CLEAN)], [verdict], ["t0"], [0], []))
    (tmp_path / "review.html").write_text(review.page("data", "a"), "utf-8")
    page.goto((tmp_path / "review.html").as_uri())
    drawn = "e => { const b = e.getBBox(); return [b.x, b.y, b.width, b.height] }"
    assert page.locator("main path").evaluate(drawn) == [4, 8, 8, 8]


def test_of_20000_entries_few_are_drawn_and_all_can_be_decided(page, tmp_path):
    paths, review = [f"{n}.png" for n in range(20_000)], Review(toy.bundle())
    verdicts = [Verdict(path, "poisoned", 0.9, "t0") for path in paths]
    items = [Source(path, path, b"") for path in paths]
    review.see(Batch(items, verdicts, ["t0"] * len(paths), [0] * len(paths), []))
    (tmp_path / "review.html").write_text(review.page("data", "a"), "utf-8")
    page.goto((tmp_path / "review.html").as_uri())
    page.get_by_text("Select all").click(), page.keyboard.press("d")
    assert "20,000 decided" in page.locator("#status").text_content()
    drawn = page.locator("article").count()
    assert drawn < 500
    page.locator("#more").scroll_into_view_if_needed()
    page.locator("article").nth(drawn).wait_for()
