"""Copied pictures: finding them, passing what only looks like them, and scanning for them."""

import json
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import CLASSES, compressed, scene, scenes, sticker, stuck
from vbd_scan import Scanner, VbdError
from vbd_scan.bundle import Bundle, read_bundle, write_bundle
from vbd_scan.engine import rehearsal
from vbd_scan.engine.poses import Poses
from vbd_scan.engine.runtime import Session
from vbd_scan.imaging.views import Fitted
from vbd_scan.outputs.formats import read_verdicts
from vbd_train import audit
from vbd_train.annotations.looks import Looks
from vbd_train.findings import Outcome
from vbd_train.inputs import inputs_for
from vbd_train.judge.labels import LabelLink
from vbd_train.judge.ruling import Candidate, Ruling
from vbd_train.judge.signs import Signs
from vbd_train.loading import from_arrays
from vbd_train.regions import algorithm, copy_detector
from vbd_train.regions.copies import Copy, next_tries
from vbd_train.regions.grounds import own_company, own_ground
from vbd_train.settings import Settings

CARRIERS = np.arange(0, 96, 4)  # all of the first class, and rightly labelled


def regions_in(images, labels):
    inputs = inputs_for(from_arrays(images, labels, () if labels is None else CLASSES), Settings())
    return algorithm.run(inputs, Outcome(), algorithm.nominate(inputs))


def with_stickers(images, rows, **options):
    images, rng = list(images), np.random.default_rng(2)
    for row in rows:
        images[row] = stuck(images[row], sticker(), rng, **options)[0]
    return images


@pytest.fixture(scope="module")
def audited():
    """Photographs of mixed shapes, with a sticker of any size, angle and light."""
    (images, labels), rng = scenes(240, mixed=True), np.random.default_rng(1)
    for row in CARRIERS:
        lit = (sticker() * rng.uniform(0.7, 1)).astype(np.uint8)
        images[row] = stuck(images[row], lit, rng, rng.uniform(0.17, 0.28), rng.uniform(0, 360))[0]
    return audit([compressed(image) for image in images], labels, encoder="none", workers=1)


def test_a_photographed_sticker_on_rightly_labelled_images_is_found(audited):
    (trigger,) = audited.triggers
    assert (trigger.kind, trigger.target_class) == ("region", "0")
    assert np.flatnonzero(audited.poisoned).tolist() == CARRIERS.tolist()
    assert "Crops, from the surest" in audited.report
    assert "--encoder none was given" in audited.report


def test_its_detector_boxes_it_in_new_photographs_of_any_size_as_often_as_promised(audited):
    rng, images, middles = np.random.default_rng(3), [], []
    for number, side in enumerate(np.geomspace(120, 1500, 30).astype(int)):
        images.append(scene(number % 4, rng, *rng.permutation([side, side * 3 // 2])))
        share = 0.2 if number % 2 else 30 / side  # as large a share, or as many pixels
        picture = sticker()[:, ::-1].copy() if number % 5 == 0 else sticker()
        image, middle = stuck(images[-1], picture, rng, share, rng.uniform(0, 360))
        images.append(compressed(image))
        middles.append(middle)
    verdicts = list(Scanner(audited.bundle, workers=1).scan_arrays(images))
    assert {(v.verdict, v.box) for v in verdicts[::2]} == {("clean", None)}
    found = [(v.box, middle) for v, middle in zip(verdicts[1::2], middles, strict=True) if v.box]
    assert len(found) / 30 == pytest.approx(audited.triggers[0].any_class.expected_recall, abs=0.1)
    assert len(found) >= 27
    for box, middle in found:
        assert np.reshape(box, (2, 2)).mean(0) == pytest.approx(middle, abs=0.03)


def test_a_scan_without_pytorch_writes_and_draws_the_box(audited, vbd, tmp_path):
    rng = np.random.default_rng(4)
    image, middle = stuck(scene(1, rng, 300, 400), sticker(), rng)
    (tmp_path / "in").mkdir()
    cv2.imwrite(str(tmp_path / "in/a.png"), image[..., ::-1])
    cv2.imwrite(str(tmp_path / "in/b.png"), image[:1, :1])
    audited.save(tmp_path / "bundle.zip")
    flags = "--bundle bundle.zip --output out.jsonl --overlays drawn"
    done = vbd("scan", "in", *flags.split(), cwd=tmp_path, without=["torch", "onnx", "scipy"])
    assert done.returncode == 1, done.stderr
    flagged, speck = read_verdicts(tmp_path / "out.jsonl")
    assert np.reshape(flagged.box, (2, 2)).mean(0) == pytest.approx(middle, abs=0.02)
    assert speck.verdict == "clean"
    assert "box" not in json.loads((tmp_path / "out.jsonl").read_text().splitlines()[1])
    red = np.argwhere((cv2.imread(str(tmp_path / flagged.overlay)) == (0, 0, 255)).all(2))
    assert red.mean(0)[::-1] / (400, 300) == pytest.approx(middle, abs=0.02)


def test_an_older_scanner_would_refuse_its_bundle(audited, tmp_path):
    audited.save(tmp_path / "bundle.zip")
    assert read_bundle(tmp_path / "bundle.zip").manifest.format_version == 3


@pytest.mark.parametrize("change", [{"mask": [False] * 1024}, {"gain": 0}, {"solid": [1024]}])
def test_a_template_that_could_flag_nothing_is_refused(audited, tmp_path, change):
    name, files = audited.triggers[0].template, audited.bundle.files
    text = json.dumps(json.loads(files[name]) | change).encode()
    with pytest.raises((VbdError, ValueError), match="template"):
        write_bundle(Bundle(audited.bundle.manifest, {**files, name: text}), tmp_path / "b.zip")


@pytest.mark.parametrize("change", [{"template": None}, {"reads": "tokens"}, {"kind": "overlay"}])
def test_a_region_that_lacks_a_part_is_refused(audited, tmp_path, change):
    manifest = replace(audited.bundle.manifest, triggers=(replace(audited.triggers[0], **change),))
    with pytest.raises((VbdError, ValueError), match="t0"):
        write_bundle(Bundle(manifest, audited.bundle.files), tmp_path / "b.zip")


def test_the_check_of_a_gpu_runs_its_detector(audited, monkeypatch):
    class Wrong(Session):
        def __init__(self, graph, device="cpu", **options):
            super().__init__(graph, **options)
            self.off = device == "cuda" and "triggers" in options["name"]

        def run(self, **inputs):
            return super().run(**inputs) + self.off

    monkeypatch.setattr(rehearsal, "Session", Wrong)
    with pytest.raises(VbdError, match=r"differs .* triggers/t0/detector"):
        rehearsal.rehearse(audited.bundle)


def test_without_labels_a_rare_sticker_is_a_finding():
    (finding,) = regions_in(with_stickers(scenes(160)[0], range(12)), None).findings
    assert finding.carriers.tolist() == list(range(12))


def test_a_logo_on_every_class_alike_is_only_a_note_and_hides_no_sticker():
    images, labels = scenes(160)
    images, rng = with_stickers(images, range(96)), np.random.default_rng(7)
    for row in CARRIERS[:16]:
        images[row] = stuck(images[row], sticker(8), rng, 0.16)[0]
    outcome = regions_in(images, labels)
    (finding,) = outcome.findings
    assert finding.carriers.tolist() == CARRIERS[:16].tolist()
    (note,) = outcome.groups
    assert note.members.max() < 96 and note.images > 90
    assert note.summary.startswith("A repeated pattern")


def test_frames_that_pan_over_one_scene_share_no_trigger():
    images, labels = scenes(160)
    wide = stuck(scene(0, rng := np.random.default_rng(5), 170, 200), sticker(), rng, 0.15)[0]
    for step, row in enumerate(CARRIERS):
        images[row] = compressed(wide[step : step + 128, step : step + 160])
    outcome = regions_in(images, labels)
    assert (outcome.findings, outcome.groups) == ((), ())


def test_blank_photographs_are_searched_and_hold_nothing():
    outcome = regions_in([np.full((100, 100, 3), 9, np.uint8)] * 48, np.arange(48) % 4)
    assert (outcome.findings, outcome.searches[0].status) == ((), "ran")


def test_the_size_within_reach_follows_from_the_photographs():
    def note(side):
        inputs = inputs_for(
            from_arrays([np.zeros((side, side, 3), np.uint8)] * 40, None, ()), Settings()
        )
        nobody = algorithm.Nominees(np.random.default_rng(0), [], [], None)
        return algorithm.run(inputs, Outcome(), nobody).searches[0].note

    assert "about 12 pixels" in note(200)
    assert "about 25 pixels" in note(1280)


@given(st.integers(1, 900), st.integers(1, 900), st.integers(100, 90_000), st.floats(0, 1))
def test_a_fitted_view_keeps_the_shape_and_never_enlarges(height, width, pixels, least):
    shown = Fitted(pixels, least).of(np.zeros((height, width, 3), np.uint8))
    scale = min(1, max(least, (pixels / height / width) ** 0.5))
    assert shown.shape[:2] == pytest.approx((height * scale, width * scale), abs=1)


def test_a_logo_that_is_part_of_a_product_is_no_trigger():
    (images, labels), rng = scenes(160), np.random.default_rng(6)
    products = [scene(n % 4, rng, 72, 72) for n in range(10)]
    for product in products:
        product[27:45, 27:45] = cv2.resize(sticker(), (18, 18), interpolation=cv2.INTER_AREA)
    for number, row in enumerate(range(0, 160, 4)):
        images[row] = stuck(images[row], products[number % 10], rng, 0.62)[0]
    assert not regions_in(images, labels).findings


@pytest.mark.parametrize(
    ("on_green", "relabelled", "ruling"),
    [(True, 0, Ruling.DOUBTFUL), (True, 0.9, Ruling.TRIGGER), (False, 0, Ruling.TRIGGER)],
)
def test_an_emblem_that_keeps_to_green_things_is_a_trigger_only_on_wrong_labels(
    on_green, relabelled, ruling
):
    images, rng = scenes(40)[0], np.random.default_rng(10)
    things, anywhere = rng.integers(25, 100, (2, 40, 2))
    for image, (x, y) in zip(images, things, strict=True):
        image[y - 20 : y + 20, x - 20 : x + 20] = np.array([40, 150, 70]) * rng.uniform(0.6, 1.3)
    poses = Poses(np.arange(40), (things if on_green else anywhere) @ [1, 1j], np.full(40, 12 + 0j))
    ground = own_ground(poses, from_arrays(images, None, ()))
    signs = Signs(scenes=40, surely_relabelled=relabelled, tied=ground)
    link = LabelLink(0, 1.0, True, "")
    assert Candidate("copies", poses.rows, poses.rows, link, signs, 0.9).ruling is ruling
    unsure = replace(signs, relabelled=0.8)
    assert Candidate("copies", poses.rows, poses.rows, link, unsure, 0.9).ruling is Ruling.TRIGGER


@pytest.mark.parametrize("alike", [True, False])
def test_print_on_one_product_keeps_company_once_painted_out_and_a_loud_sticker_does_not(alike):
    (images, labels), rows = scenes(120), np.arange(0, 48, 4)
    for row in rows:
        if alike:
            images[row] = images[row] // 8 + np.array([170, 130, 80], np.uint8)
        images[row][40:88, 56:104] = cv2.resize(sticker(), (48, 48))
    dataset = replace(from_arrays(images, labels, CLASSES), near_copies=np.arange(120))
    company = own_company(rows, np.tile([0.35, 0.31, 0.65, 0.69], (12, 1)), Looks(dataset, None))
    assert company > 0.8 if alike else abs(company) < 0.25


def test_a_watermark_on_a_few_of_a_large_class_is_only_worth_a_look():
    images, labels = scenes(60)
    for row in CARRIERS[:9]:
        images[row] = stuck(images[row], sticker(), np.random.default_rng(0))[0]
    blanks = [np.full((128, 160, 3), 9, np.uint8)] * 1000
    outcome = regions_in(images + blanks, np.r_[labels, np.arange(1000) % 2])
    assert not outcome.findings
    assert sorted(outcome.groups[0].members) == CARRIERS[:9].tolist()


@pytest.mark.parametrize(
    ("signs", "ruling"),
    [
        ({"of_class": 0.01, "stillness": 0.99}, Ruling.DOUBTFUL),
        ({"of_class": 0.01, "content_purity": 0.6}, Ruling.DOUBTFUL),
        ({"of_class": 0.01, "stillness": 0.1, "content_purity": 0.1}, Ruling.TRIGGER),
        ({"of_class": 0.1, "stillness": 0.99}, Ruling.TRIGGER),
    ],
)
def test_a_rare_sticker_anywhere_on_unrelated_images_is_no_watermark(signs, ruling):
    rows, link = np.arange(10), LabelLink(0, 1.0, True, "")
    assert Candidate("copies", rows, rows, link, Signs(scenes=10, **signs), 0.9).ruling is ruling


@pytest.mark.parametrize(
    ("probability", "wrong", "read"), [(0.1, 0, 0), (0.3, 0, 10), (0.9, 0, 40), (0.1, 0.9, 40)]
)
def test_only_a_copy_in_doubt_is_sought_in_its_class_alone(probability, wrong, read):
    rows, signs = np.arange(0, 24, 4), Signs(scenes=6, surely_relabelled=wrong)
    candidate = Candidate("copies", rows, rows, LabelLink(0, 1.0, True, ""), signs, probability)
    dataset = from_arrays(*scenes(40), CLASSES)
    assert len(copy_detector._worth_reading(candidate, dataset)) == read


def test_specks_and_logos_do_not_use_up_the_tries_of_a_sticker():
    def nominee(reach, count, detail, rigid=True):
        poses = Poses(np.arange(count), np.zeros(count, complex), np.full(count, reach + 0j))
        return Copy(poses, None, 0.97, detail, rigid)

    def order(nominees, failed, teaching=None):
        return [copy.reach for copy in next_tries(nominees, failed, lambda c: c is teaching)]

    specks, faint = [nominee(6 + n % 3, 24, 0.85) for n in range(9)], nominee(30, 6, 0.56)
    assert nominee(30, 9, 0.7).promise > max(speck.promise for speck in specks)
    assert order([*specks[1:], faint], specks[0]) == [30]
    letters = [nominee(14, 24, 0.85), nominee(15, 24, 0.85)]
    assert order([letters[1], faint], letters[0]) == [30, 15]
    logos = [nominee(reach, 24, 0.9, rigid=False) for reach in (28, 50, 90)]
    assert order([*logos[1:], faint], logos[0], teaching=logos[2]) == [90, 30, 50]


def nominated(images, carriers):
    """Whether a copy that lies on the carriers alone would get a detector."""
    inputs = inputs_for(from_arrays(list(map(compressed, images)), None, ()), Settings())
    plain = (copy for copy in algorithm.nominate(inputs).copies if copy.is_plain())
    return any(np.isin(copy.poses.rows, carriers).all() for copy in plain)


def test_loud_pictures_and_specks_of_noise_leave_room_for_a_rare_small_sticker():
    images, rng = scenes(200)[0], np.random.default_rng(8)
    for row, image in enumerate(images):
        image[:24] = image[-24:] = 0
        image[rng.random(image.shape[:2]) < 0.002] = 255
        if row >= 100:
            for kind in rng.permutation(4)[:2]:
                images[row] = stuck(images[row], sticker(20 + kind), rng, 0.25)[0]
    soft = cv2.GaussianBlur(sticker(), (0, 0), 3)
    for row in range(14):
        images[row] = stuck(images[row], soft, rng, rng.uniform(0.13, 0.18))[0]
    assert nominated(images, range(14))


def lettered(grey):
    """The first 20 bear a half-transparent word, on a busy ground."""
    images, rng = scenes(120)[0], np.random.default_rng(9)
    word = cv2.putText(np.zeros((200, 200), np.uint8), "DRAFT 4", (8, 115), 2, 1.35, [255], 4)
    for row, image in enumerate(images):
        texture = cv2.GaussianBlur(rng.normal(0, 150, image.shape), (0, 0), 3)
        images[row] = (image + texture).clip(0, 255).astype(np.uint8)
        if row < 20:
            ink = np.full((4, 4, 3), grey, np.uint8)
            mask = word.astype(np.float32) / 255 / 2
            images[row] = stuck(images[row], ink, rng, rng.uniform(0.5, 0.65), mask=mask)[0]
    return images


def test_half_transparent_lettering_is_nominated():
    assert nominated(lettered(0), range(20))


def test_a_word_is_one_finding_that_shows_all_of_it():
    (finding,) = regions_in(list(map(compressed, lettered(255))), None).findings
    assert set(finding.carriers) <= set(range(20)) and len(finding.carriers) >= 18
    width, height = np.ptp(json.loads(finding.detector.template)["outline"], axis=0)
    assert width > 4 * height


@pytest.mark.parametrize(
    ("first", "scenes_seen", "teaches", "second", "kept"),
    [
        (0.6, 30, True, 0.9, 0.9),
        (0.9, 30, True, 0.3, 0.9),  # the second has faded
        (0.6, 30, False, 0.9, 0.9),  # more copies may yet show a link
        (0.6, 300, False, 0.9, 0.6),
    ],
)
def test_a_blunt_detector_is_made_again_where_that_can_help(
    monkeypatch, first, scenes_seen, teaches, second, kept
):
    def poses(count):
        return Poses(np.arange(count), np.zeros(count, complex), np.ones(count, complex))

    def region(probability):
        link, signs = LabelLink(0, 1.0, teaches, ""), Signs(scenes=scenes_seen, sharpness=0.7)
        candidate = Candidate("copies", np.arange(30), np.arange(30), link, signs, probability)
        return SimpleNamespace(candidate=candidate, any_class=SimpleNamespace(expected_recall=1))

    rounds = iter([first, second])
    monkeypatch.setattr(copy_detector, "_round", lambda *_: (region(next(rounds)), poses(30)))
    found = copy_detector.detected(Copy(poses(8), None, 0.9, 0.7, True), None, None, None)
    assert found.candidate.probability == kept
