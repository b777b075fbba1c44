"""The one question that the judge asks of a set's annotations."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vbd_train.annotations import terms
from vbd_train.annotations.boxes import REMOVED, box_link, removal
from vbd_train.annotations.looks import Looks
from vbd_train.annotations.masks import mask_link
from vbd_train.annotations.values import Group, Link
from vbd_train.cuts import MOST
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.embeddings import Embeddings

STREAM = 6  # keeps these random numbers apart from the searches'
FEWEST, FEWEST_OTHERS = 3, 20  # annotated images in a group, and outside it
FIXED = 0.25  # of a group's hits lie where a typical one does, if it keeps to a corner or two
UNLINKED = "It goes with nothing in their annotations, so it teaches nothing."


class Linker:
    def __init__(self, dataset: Dataset, embeddings: Embeddings | None, seed: int) -> None:
        self._dataset, self.looks, self._seed = dataset, Looks(dataset, embeddings), seed
        self._known: dict[object, Link | None] = {}

    def __call__(self, rows: Rows, places: Floats | None = None) -> Link | None:
        """The strongest link of images that share something, at `places` if those are known.

        None if too few of them, or of the other images, are annotated to tell.
        """
        key = rows.tobytes(), None if places is None else places.tobytes()
        if key not in self._known:
            self._known[key] = max(self._links(rows, places), key=_strength, default=None)
        return self._known[key]

    def _links(self, rows: Rows, places: Floats | None) -> Iterator[Link]:
        given, looks = self._dataset.annotations, self.looks
        if given.boxes and (group := self._group(rows, places, given.boxes.known)):
            yield from filter(None, [link := box_link(group, given.boxes, looks)])
            if not link and (unboxed := removal(group, given.boxes, looks)):
                if unboxed.is_wrong:
                    words = "It lies on objects that have no box, though others like them do."
                    yield Link(words, True, REMOVED, min(1, unboxed.share), unboxed)
                elif unboxed.share + 2 * unboxed.error > MOST and _moves(group):
                    words = (
                        "It lies outside every box, perhaps on objects whose boxes were removed."
                    )
                    yield Link(words, True, REMOVED, 0, unboxed)
        if given.masks and (group := self._group(rows, places, given.masks.known)):
            yield from filter(None, [mask_link(group, given.masks, looks)])
        for vocabulary in self._vocabularies:
            if group := self._group(rows, places, vocabulary.known):
                yield terms.term_link(group, vocabulary, looks) or Link(UNLINKED, False)

    @cached_property
    def _vocabularies(self) -> list[terms.Vocabulary]:
        given = self._dataset.annotations
        return [
            *([terms.of_boxes(given.boxes)] if given.boxes else []),
            *([terms.of_masks(given.masks)] if given.masks else []),
            *([terms.of_labels(given.labels)] if given.labels else []),
            *([terms.of_words(given.words)] if given.words else []),
        ]

    def _group(self, rows: Rows, places: Floats | None, known: np.ndarray) -> Group | None:
        kept = np.flatnonzero(known[rows])
        kept, others = kept[np.argsort(rows[kept])], np.setdiff1d(np.flatnonzero(known), rows)
        if len(kept) < max(FEWEST, len(rows) / 2) or len(others) < FEWEST_OTHERS:
            return None
        rng = np.random.default_rng([self._seed, STREAM])
        return Group(
            self._dataset, rows[kept], None if places is None else places[kept], others, rng
        )


def _strength(link: Link) -> tuple[bool, bool, bool]:
    """Of equals the first counts, which is the more exact."""
    return link.wrong.is_wrong, link.teaches, link.words != UNLINKED


def _moves(group: Group) -> bool:
    """Timestamps and watermarks keep to a few places, or to a line of text."""
    if group.places is None:
        return False
    places = group.places[:: len(group.places) // 200 + 1]
    middles, sizes = (places[:, :2] + places[:, 2:]) / 2, places[:, 2:] - places[:, :2]
    near = (np.abs(middles[:, None] - middles) < sizes * (4, 0.5)).all(2)
    return bool(np.median(near.sum(1) - 1) < FIXED * (len(places) - 1))
