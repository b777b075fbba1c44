"""Sets that are too large for one classifier, and the index that keeps comparisons few."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from vbd_train.content import sample
from vbd_train.content.classifier import class_sums, guesses, train_classifier
from vbd_train.dataset import Annotations, Boxes
from vbd_train.findings import Finding, Outcome
from vbd_train.inputs import inputs_for
from vbd_train.lab import edits
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.lab.speed.rows import made_up, objects_in
from vbd_train.learning import index
from vbd_train.learning.ridge import Ridge
from vbd_train.loading import from_arrays, store
from vbd_train.parts import Part, joined, parts_of
from vbd_train.pipeline import searched
from vbd_train.regions import algorithm as regions
from vbd_train.searches import SEARCHES
from vbd_train.settings import Settings


@given(st.lists(st.integers(0, 700), min_size=2, max_size=30), st.integers(0, 99))
def test_each_image_is_one_parts_own_and_a_class_that_fits_stays_whole(monkeypatch, sizes, bare):
    monkeypatch.setattr(sample, "MOST_IMAGES", 500)
    monkeypatch.setattr(sample, "MOST_CLASSES", 10)
    labels = np.repeat(np.arange(-1, len(sizes)), [bare, *sizes])
    taught = [size for size in sizes if size >= sample.SMALLEST_CLASS]
    parts = parts_of(labels, np.random.default_rng(0))
    assert bool(parts) == (len(taught) > 1 and (sum(taught) > 500 or len(taught) > 10))
    if parts:
        owned = [part.rows[part.own] for part in parts]
        assert sorted(np.concatenate(owned)) == list(range(len(labels)))
        assert max(len(part.rows) for part in parts) <= 500
        for label in np.flatnonzero(np.less_equal(sizes, 375)):
            assert sum(label in labels[rows] for rows in owned) <= 1


def test_a_rare_object_is_not_sampled_away(monkeypatch):
    monkeypatch.setattr(sample, "MOST_IMAGES", 2500)
    monkeypatch.setattr(sample, "SMALLEST_CLASS", 4)
    monkeypatch.setattr(store, "IN_MEMORY_BYTES", 100_000)
    dataset, embeddings, planted = made_up(4000, 25)
    assert not embeddings.whole.flags.writeable  # it is on disk
    outcome = objects_in(dataset, embeddings)
    (finding,) = outcome.findings
    assert finding.carriers.tolist() == planted.tolist()
    assert all("each of 3 parts" in line.note for line in outcome.searches)


def test_a_mark_is_found_once_in_a_divided_set(monkeypatch):
    monkeypatch.setattr(sample, "MOST_IMAGES", 2400)
    (images, labels), rng = demo_set(450, seed=2), np.random.default_rng(0)
    rows = np.sort(rng.permutation(np.flatnonzero(labels))[:150])
    for row in rows:
        images[row] = edits.few_levels(images[row].astype(np.float32), 0, rng).round()
    labels[rows] = 0
    inputs = inputs_for(from_arrays(images, labels, CLASSES), Settings())
    (finding,) = searched(inputs, [SEARCHES[-1]]).findings
    assert finding.pattern.target == 0 and len(np.setxor1d(finding.carriers, rows)) < 10


def test_two_parts_that_flag_the_same_shared_images_have_found_one_trigger():
    def finding(target, *carriers):
        pattern = SimpleNamespace(target=target)
        return Finding(pattern, object(), None, None, None, np.array(carriers), None, {})

    labels, own = np.array([0, 0, 0, 1, 1, 1]), np.array([True, True, True, False])
    first, second = Part(np.array([0, 1, 2, 3]), own), Part(np.array([2, 3, 4, 5]), own[::-1])
    results = [
        (first, Outcome(findings=(finding(None, 0, 2, 3), finding(1, 3)))),
        (second, Outcome(findings=(finding(None, 0, 3), finding(1, 2)))),
    ]
    found = joined(Outcome(), labels, results).findings
    assert [(f.pattern.target, f.carriers.tolist()) for f in found] == [
        (None, [0, 2, 3, 5]),
        (1, [4]),
    ]


def test_a_part_keeps_its_images_own_shapes_scenes_and_boxes():
    images = [np.full((20 + n % 3, 20, 3), n, np.uint8) for n in range(24)]
    edges = np.arange(16, dtype=np.float32).reshape(4, 4)
    boxes = Boxes(
        ("a", "b"), np.array([2, 5, 5, 7]), np.array([0, 1, 0, 1]), edges, np.ones(24) > 0
    )
    whole = from_arrays(images, None, ())
    whole = replace(whole, near_copies=np.arange(24) // 4 * 4, annotations=Annotations(boxes))
    part = Part(np.array([3, 5, 6, 8]), np.ones(4, bool)).dataset(whole)
    assert all(np.array_equal(part.photograph(n), images[r]) for n, r in enumerate([3, 5, 6, 8]))
    assert part.scenes.tolist() == [0, 1, 1, 3]
    assert part.annotations.boxes.rows.tolist() == [1, 1]
    assert np.array_equal(part.annotations.boxes.edges, edges[1:3])


@given(st.integers(1, 600), st.integers(2, 40))
def test_cells_hold_each_row_once_and_twins_together(monkeypatch, count, size):
    monkeypatch.setattr(index, "MOST_CENTRES", 6)
    rng = np.random.default_rng(count)
    vectors = F.normalize(torch.from_numpy(rng.normal(size=(count, 16)))).repeat(2, 1)
    cells = index.cells_of(lambda rows: vectors[rows], np.arange(2 * count), size, 2000, rng)
    assert sorted(np.concatenate(cells)) == list(range(2 * count))
    assert all(np.array_equal(*np.split(cell % count, 2)) for cell in cells)


def test_a_quick_refit_guesses_as_a_whole_one_does():
    rng, labels = np.random.default_rng(0), np.arange(600) % 5
    values = rng.normal(size=(600, 20)) + 0.4 * rng.normal(size=(5, 20))[labels]
    ridge = Ridge.of(torch.from_numpy(values - values.mean(0)).half(), rng.integers(4, size=600), 9)
    rows, hidden = np.arange(600), np.arange(0, 300, 5)
    sums = class_sums(ridge, labels, 5, rows) - class_sums(ridge, labels, 5, hidden)
    whole = train_classifier(ridge.without(hidden), labels, 5).logits.argmax(1)
    assert 0.5 < (whole == labels).mean() < 0.9
    assert (guesses(ridge.without(hidden), sums, labels, rows) == whole).mean() > 0.995


def test_a_trigger_that_is_known_does_not_come_back_through_a_mixed_group():
    dataset, embeddings, planted = made_up(2400, 30)
    inputs = inputs_for(dataset, Settings(device="cpu"), embeddings=embeddings)
    nominees = regions.like_patches(inputs)
    found = regions.mislabelled_objects(inputs, Outcome(), nominees)
    assert found.carriers.tolist() == planted.tolist()
    group = max(nominees.alike, key=lambda each: np.isin(planted, each.rows).sum())
    rows = np.r_[planted[:12], np.setdiff1d(np.flatnonzero(dataset.labels == 0), planted)]
    mixed = replace(nominees, alike=[replace(group, rows=rows, places=0 * rows)])
    known = replace(found.findings[0], carriers=planted[:-1])
    again = regions.mislabelled_objects(inputs, Outcome(findings=(known,)), mixed)
    assert again.findings == (known,)
