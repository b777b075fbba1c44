"""The report: what is collected, what the page says, and how Chromium lays it out."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbd_scan.bundle import Bundle
from vbd_scan.bundle.manifest import Coverage, Group, LabelWarning
from vbd_scan.errors import ImageError
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.report import Collector, write_report
from vbd_scan.report.pictures import outlined
from vbd_scan.verdict import Verdict

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = '"><img src=x onerror=alert(1)></title><script>{{7*7}}</script>\u202e\udcff' + "w" * 90
RNG = np.random.default_rng(0)


def noise(side=32):
    return RNG.integers(0, 256, (side, side, 3), np.uint8)


def feed(collector, scores, trigger="t0", image=noise, name="{}.png"):
    for index, score in enumerate(scores):
        if score >= 0.5:
            collector.add(
                Verdict(name.replace("{}", str(index)), "poisoned", score, trigger), image
            )
        else:
            collector.add(Verdict(name.replace("{}", str(index)), "clean", score), image, trigger)
    return collector


@pytest.fixture
def page(tmp_path):
    def write(collector, subject="data", **options):
        write_report(tmp_path / "report.html", collector, subject, **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


@given(st.lists(st.integers(0, 1000).map(lambda n: n / 1000), max_size=60))
def test_galleries_hold_the_extremes_and_the_borderline(toy_bundle, scores):
    tally = feed(Collector(toy_bundle()), scores).tallies["t0"]
    flagged, passed = sorted(s for s in scores if s >= 0.5), sorted(s for s in scores if s < 0.5)
    assert [s.score for s in tally.surest.samples()] == flagged[::-1][:8]
    assert [s.score for s in tally.weakest.samples()] == flagged[:8]
    assert [s.score for s in tally.nearest.samples()] == passed[::-1][:8]
    assert (sum(tally.histogram[:10]), tally.flagged) == (len(passed), len(flagged))


def test_few_images_of_a_long_scan_are_read_again(toy_bundle):
    reads = []
    scores = RNG.random(20_000).round(3).tolist()
    feed(Collector(toy_bundle()), scores, image=lambda: reads.append(1) or noise())
    assert 24 <= len(reads) < 300


def test_an_image_that_has_gone_is_still_counted(toy_bundle, page):
    def gone():
        raise ImageError("gone")

    assert "Poison found in 1 of 1 image" in page(feed(Collector(toy_bundle()), [0.9], image=gone))


def test_the_outline_runs_along_the_masks_pixel_edges():
    mask = np.zeros((8, 8), bool)
    mask[5:, 2:4] = True
    assert outlined(noise(8), mask, 160).outline == "M2 5H4M2 8H4M2 5V8M4 5V8"


def test_a_small_trigger_on_a_large_image_gets_a_close_up(toy_bundle):
    collector = feed(Collector(toy_bundle(side=224)), [0.9], image=lambda: noise(224))
    [sample] = collector.tallies["t0"].surest.samples()
    assert (sample.detail.width, sample.detail.outline) == (7, "M4 4H7M4 7H7M4 4V7M7 4V7")
    assert not sample.detail_right  # the trigger is on the right


def test_images_far_from_the_threshold_are_not_called_borderline(toy_bundle, page):
    assert "passed, highest" not in page(feed(Collector(toy_bundle()), [0.0, 1.0]))


def test_a_gallery_names_an_image_within_what_was_scanned(toy_bundle, page):
    text = page(feed(Collector(toy_bundle()), [0.9], name="my/data/cat/{}.png"), "my/data/")
    assert "<bdi>cat/<wbr>0.png</bdi>" in text
    assert 'title="my/data/cat/0.png"' in text


@pytest.mark.parametrize(
    ("triggers", "scores", "errors", "options", "tone", "headline"),
    [
        (1, [0.1, 0.9], 1, {}, "poison", "Poison found in 1 of 3 images"),
        (1, [0.1, 0.2], 0, {}, "clean", "No poison found in 2 images"),
        (1, [0.1], 1, {}, "doubt", "but not all were"),
        (1, [0.1], 0, {"complete": False}, "doubt", "but not all were"),
        (1, [], 2, {}, "doubt", "No image was examined"),
        (1, [0.0], 0, {"ignored": ["t0"]}, "doubt", "could flag nothing"),
        (0, [0.0], 0, {}, "doubt", "could flag nothing"),
        (0, [0.0], 0, {"training": True}, "clean", "No trigger found"),
        (1, [0.0], 0, {"training": True}, "doubt", "1 trigger found"),
    ],
)
def test_the_conclusion_is_clean_only_when_all_was_examined(
    toy_bundle, page, triggers, scores, errors, options, tone, headline
):
    collector = feed(Collector(toy_bundle(triggers)), scores)
    for _ in range(errors):
        collector.add(Verdict("bad.png", "error", reason="truncated"))
    text = page(collector, **options)
    assert f'<header class="card {tone}">' in text
    assert headline in re.search("<h1>(.*)</h1>", text)[1]
    assert tone != "clean" or "does not rule out" in text


def test_the_page_runs_from_conclusion_to_worst_trigger_to_errors(toy_bundle, page):
    collector = feed(feed(Collector(toy_bundle(2)), [0.9], "t0"), [0.2, 0.6, 0.9], "t1")
    collector.add(Verdict("bad.png", "error", reason="truncated"))
    text = page(collector)
    marks = ["<h1>", "trigger-t1", "held out match", "1. variance", "Borderline: passed"]
    marks += ["trigger-t0", "it fades", "bad.png"]
    assert sorted(marks, key=text.index) == marks


def with_mark(bundle, **fields):
    """`bundle`, with its first trigger turned into a mark."""
    first, *rest = bundle.manifest.triggers
    mark = replace(first, kind="mark", alpha=None, **fields)
    return Bundle(replace(bundle.manifest, triggers=(mark, *rest)), bundle.files)


def test_a_mark_is_told_in_words_and_its_pictures_keep_every_pixel(toy_bundle, page):
    sheet = noise(300)
    bundle = with_mark(toy_bundle(), summary="They are warped.", steps={"carriers": "sheet.png"})
    bundle.files["sheet.png"] = cv2.imencode(".png", sheet)[1].tobytes()
    text = page(Collector(bundle))
    assert "They are warped." in text and "opacity" not in text and "Mask" not in text
    shown = base64.b64decode(re.search('base64,([^"]*)" alt="carriers"', text)[1])
    assert (cv2.imdecode(np.frombuffer(shown, np.uint8), cv2.IMREAD_COLOR) == sheet).all()


@pytest.mark.parametrize(
    ("fields", "tone", "said"),
    [
        ({"searches": (Coverage("marks", "ran", "It saw 1%."),)}, "clean", ""),
        ({"searches": (Coverage("marks", "limited", "Too few."),)}, "doubt", "Too few."),
        ({"worth_a_look": (Group("cat", 9, "Snow.", {}),)}, "doubt", "1 group"),
        ({"label_warnings": (LabelWarning("dog", 0.3, ("cat",)),)}, "doubt", "dog"),
    ],
)
def test_what_flags_nothing_but_leaves_a_doubt_is_in_the_header(
    toy_bundle, page, fields, tone, said
):
    text = page(feed(Collector(toy_bundle(0, **fields)), [0.0]), training=True)
    header = re.search(f'<header class="card {tone}">(.*)</header>', text, re.S)[1]
    assert "No trigger found" in header and said in header


def test_without_labels_a_finding_is_a_repeated_pattern(toy_bundle, page):
    text = page(feed(Collector(toy_bundle(classes=("all",))), [0.1, 0.9]))
    assert "<h1>A repeated pattern is on 1 of 2 images</h1>" in text
    assert "Poison found" not in text and "aimed at" not in text and "goes with" not in text


def test_the_page_stays_small_whatever_the_scan_holds(toy_bundle, page):
    collector = Collector(toy_bundle(300, classes=("c" * 5000, "dog"), side=64))
    image = noise(64)
    for index in range(300):
        feed(collector, [0.1, 0.2, 0.6, 0.7, 0.8, 0.9], f"t{index}", lambda: image, "p" * 4000)
    for _ in range(5000):
        collector.add(Verdict("e" * 4000, "error", reason="truncated"))
    text = page(collector)
    assert len(text) < 10_000_000
    assert "5,000 files not examined" in text
    assert "lists all 300" in text
    assert text.count('alt="Pattern"') == 250


MEASURE = """<iframe src="report.html" style="width:%dpx;height:800px;border:0"></iframe><script>
onload = () => {
  const page = frames[0].document;
  const all = (selector) => [...page.querySelectorAll(selector)];
  all("details").forEach((details) => (details.open = true));
  document.body.textContent = JSON.stringify({
    width: page.documentElement.scrollWidth,
    loaded: all("img").map((image) => image.naturalWidth > 0 && image.clientWidth > 30),
    links: all("[src],[href]").map((e) => e.getAttribute("src") ?? e.getAttribute("href")),
    active: all("script,[onerror],iframe,object").length,
    text: page.body.innerText,
  });
};
</script>"""


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
@pytest.mark.parametrize("width", [360, 1280])
def test_in_chromium_it_fits_loads_nothing_and_keeps_names_as_text(
    toy_bundle, page, tmp_path, width
):
    toy = toy_bundle(5, classes=(MARKUP, "dog"), not_judged=(MARKUP,), provenance={MARKUP: MARKUP})
    odd = {"evidence": {MARKUP: MARKUP}, "steps": {MARKUP: "dismissed/0.png"}}
    triggers = tuple(replace(trigger, **odd) for trigger in toy.manifest.triggers)
    manifest = replace(
        toy.manifest,
        triggers=(*triggers[:-1], replace(triggers[-1], kind="mark", summary=MARKUP)),
        worth_a_look=(Group(MARKUP, 9, MARKUP, odd["steps"]),),
        label_warnings=(LabelWarning(MARKUP, 0.3, (MARKUP,)),),
        searches=(Coverage(MARKUP, "limited", MARKUP),),
    )
    collector = Collector(Bundle(manifest, toy.files))
    collector.add_doubted(DoubtedLabel(MARKUP, MARKUP, MARKUP, 0.9), noise())
    feed(collector, np.linspace(0, 1, 40).tolist(), name=MARKUP + "{}")
    collector.add(Verdict(MARKUP, "error", reason=MARKUP))
    page(collector, MARKUP, notes=[MARKUP])
    (tmp_path / "measure.html").write_text(MEASURE % width)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, "--dump-dom", (tmp_path / "measure.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))

    assert seen["width"] <= width
    assert len(seen["loaded"]) > 24 and all(seen["loaded"])
    assert all(link.startswith(("data:", "#")) for link in seen["links"])
    assert seen["active"] == 0
    assert "<script>{{7*7}}</script>\\u202e\\xff" in seen["text"]
