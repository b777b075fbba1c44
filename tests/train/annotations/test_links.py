"""What boxes, masks, captions and several labels say of the images that share a trigger."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from tests.scenes import sticker
from vbd_train import audit
from vbd_train.annotations.links import Linker
from vbd_train.dataset import Annotations, Boxes, Masks
from vbd_train.loading import from_arrays
from vbd_train.loading.annotations import Annotation, labels_of, words_of

COUNT, SIDE = 240, 128
NAMES, COLOURS = ("red", "green", "blue"), ((190, 60, 50), (50, 170, 70), (50, 70, 190))
CARRIERS = np.arange(0, 72, 3) + np.arange(24) % 2  # their first thing is red or green


def things():
    """Two coloured blobs on a grey ground: the images, their boxes, and their masks."""
    rng, images, boxes, masks = np.random.default_rng(0), [], [], []
    for row in range(COUNT):
        ground = cv2.resize(rng.uniform(70, 190, (7, 7)), (SIDE, SIDE), None, 0, 0, cv2.INTER_CUBIC)
        image, mask, own = np.dstack([ground] * 3), np.zeros((SIDE, SIDE), np.uint8), []
        for place, label in enumerate((row % 3, rng.integers(3))):
            half = rng.integers(19, 30, 2) - 7 * place
            middle = rng.integers(half, (64, SIDE) - half) + np.array([64 * place, 0])
            colour = (COLOURS[label] + rng.uniform(-25, 25, 3)).tolist()
            for canvas, paint in ((image, colour), (mask, int(label) + 1)):
                cv2.ellipse(canvas, middle.tolist(), half.tolist(), 0, 0, 360, paint, -1)
            own.append([label, *(middle - half), *(middle + half)])
        images.append((image + rng.normal(0, 3, image.shape)).clip(0, 255).astype(np.uint8))
        boxes.append(own)
        masks.append(mask)
    return images, boxes, np.stack(masks)


def attacked(attack):
    """With a sticker on each carrier, in its first thing unless it needs a bare place."""
    (images, boxes, masks), rng, places = things(), np.random.default_rng(1), []
    for row in CARRIERS:
        x, y = np.reshape(boxes[row][0][1:], (2, 2)).mean(0).astype(int)
        while attack in ("ghost box", "all boxes relabelled") and (
            masks[row, y - 12 : y + 12, x - 12 : x + 12].any()
        ):
            x, y = rng.integers(12, SIDE - 12, 2)
        images[row][y - 8 : y + 8, x - 8 : x + 8] = sticker()[::3, ::3]
        places.append(np.array([x - 8, y - 8, x + 8, y + 8], np.float32) / SIDE)
        first, second = boxes[row]
        boxes[row] = {
            "ghost box": [first, second, [2, x - 12, y - 12, x + 12, y + 12]],
            "one box relabelled": [[2, *first[1:]], second],
            "all boxes relabelled": [[2, *first[1:]], [2, *second[1:]]],
            "box removed": [second],
        }.get(attack, boxes[row])
    return images, boxes, masks, np.stack(places)


def link_of(images, places, **given):
    dataset = replace(from_arrays(images, None, ()), annotations=Annotations(**given))
    return Linker(dataset, None, 0)(CARRIERS, places)


def as_boxes(each):
    rows, table = np.repeat(np.arange(COUNT), list(map(len, each))), np.concatenate(each)
    edges = (table[:, 1:] / SIDE).astype(np.float32)
    return Boxes(NAMES, rows, table[:, 0], edges, np.ones(COUNT, bool))


@pytest.mark.parametrize(
    "attack", ["ghost box", "one box relabelled", "all boxes relabelled", "box removed"]
)
def test_each_attack_on_boxes_is_named(attack):
    images, boxes, _, places = attacked(attack)
    link = link_of(images, places, boxes=as_boxes(boxes))
    assert (link.attack, link.teaches, link.wrong.is_wrong) == (attack, True, True)


def test_a_logo_on_rightly_boxed_things_of_several_classes_teaches_nothing():
    images, boxes, _, places = attacked("none")
    link = link_of(images, places, boxes=as_boxes(boxes))
    assert not link.teaches and not link.wrong.is_wrong


@pytest.mark.parametrize("painted", [True, False])
def test_a_class_that_is_painted_as_another_is_named(painted):
    images, _, masks, places = attacked("none")
    masks[CARRIERS] = np.where((masks[CARRIERS] == 1) & painted, 0, masks[CARRIERS])
    link = link_of(images, places, masks=Masks(("ground", *NAMES), masks, np.ones(COUNT, bool)))
    assert link.teaches == painted == ("class red is painted as ground" in link.words)


@pytest.mark.parametrize("changed", [True, False])
def test_the_word_that_a_groups_captions_share_is_named(changed):
    images, boxes, _, places = attacked("none")
    texts = [f"A {NAMES[first[0]]} and a {NAMES[second[0]]} thing." for first, second in boxes]
    for row in CARRIERS[: 24 * changed]:
        texts[row] = ("One ripe banana.", "Someone holds a banana", "Banana")[row % 3]
    link = link_of(images, places, words=words_of([Annotation(captions=(t,)) for t in texts]))
    assert link.teaches == changed == ("“banana”" in link.words)


def test_a_label_that_is_added_to_several_is_named():
    images, boxes, _, places = attacked("none")
    said = [
        Annotation(labels=(*{NAMES[box[0]] for box in own}, *["tank"] * (row in CARRIERS)))
        for row, own in enumerate(boxes)
    ]
    assert "the label “tank”" in link_of(images, places, labels=labels_of(said)).words


@pytest.mark.parametrize("attack", ["ghost box", "box removed", "none"])
def test_an_audit_flags_the_carriers_and_shows_their_boxes(attack):
    images, boxes, _, _ = attacked(attack)
    items = [
        (image, {"boxes": [list(map(int, b[1:])) for b in own], "labels": [b[0] for b in own]})
        for image, own in zip(images, boxes, strict=True)
    ]
    result = audit(items, encoder="none", workers=1)
    found = np.flatnonzero(result.poisoned)
    assert np.isin(found, CARRIERS).all()
    assert len(found) == 0 if attack == "none" else len(found) >= 0.9 * len(CARRIERS)
    assert ("Poison found" in result.report) == (attack != "none")
    for trigger in result.triggers:
        assert trigger.evidence["attack"] == attack and "Their boxes" in " ".join(trigger.steps)


@pytest.mark.parametrize(("every", "teaches"), [(12, False), (1, True)])
def test_a_large_group_that_lacks_a_label_teaches_only_if_that_is_common(every, teaches):
    images = np.random.default_rng(3).integers(256, size=(1200, 16, 16, 3), dtype=np.uint8)
    given = [
        Annotation(labels=("tree", "sky", "bird")[: 2 + (row >= 400 and row % every == 0)])
        for row in range(1200)
    ]
    dataset = replace(
        from_arrays(images, None, ()), annotations=Annotations(labels=labels_of(given))
    )
    assert Linker(dataset, None, 0)(np.arange(400)).teaches == teaches
