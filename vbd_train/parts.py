"""Searching a set that is too large for one classifier, in parts that leave no image out.

A trigger's carriers mostly have one label, so a part holds whole classes. Each part also holds the
same sample of all classes, from which its classifier learns what the others look like.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from vbd_scan.bundle.manifest import Coverage
from vbd_train.content import sample
from vbd_train.content.flips import DoubtedLabels, Flips, Relabelled
from vbd_train.dataset import Annotations, Boxes, Dataset, Reshaped, Rows, Terms
from vbd_train.embeddings import Embeddings
from vbd_train.findings import EXPLAINED, Finding, Outcome, WorthALook
from vbd_train.loading.store import ArrayStore, stores

SHARED = 0.25  # of a part
AT_ONCE = 1024  # images
_Listed = TypeVar("_Listed", Boxes, Terms)


@dataclass(frozen=True)
class Part:
    """Its images are numbered from 0."""

    rows: Rows  # each one's row in the whole set, in order
    own: np.ndarray  # (len(rows),) False for those that are only there to be compared with

    def places(self, rows: Rows) -> Rows:
        return np.flatnonzero(np.isin(self.rows, rows))

    def classes(self, labels: Rows) -> set[int]:
        return set(labels[self.rows[self.own]].tolist())

    def dataset(self, whole: Dataset) -> Dataset:
        rows, views = self.rows, {}
        for view, store in zip(whole.views, stores([*whole.views], len(rows)), strict=True):
            for start in range(0, len(rows), AT_ONCE):
                store.append(whole.views[view][rows[start : start + AT_ONCE]].tobytes())
            views[view] = store.finish()
        shaped = {n: row for n, row in enumerate(rows.tolist()) if row in whole.reshaped.scales}
        reshaped = Reshaped(
            {n: whole.reshaped.images[row] for n, row in shaped.items()},
            {n: whole.reshaped.scales[row] for n, row in shaped.items()},
        )
        _, first, scene = np.unique(whole.scenes[rows], return_index=True, return_inverse=True)
        about = whole.jpeg_quality[rows], whole.fingerprint, reshaped, first[scene]
        return Dataset(whole.classes, whole.labels[rows], views, *about, self._annotations(whole))

    def embeddings(self, whole: Embeddings) -> Embeddings:
        table = ArrayStore()
        for start in range(0, len(self.rows), AT_ONCE):
            table.append(whole.whole[self.rows[start : start + AT_ONCE]])
        tokens, grids = [whole.tokens[n] for n in self.rows], [whole.grids[n] for n in self.rows]
        return Embeddings(whole.encoder, tokens, grids, table.stacked())

    def known(self, found: Outcome) -> Outcome:
        """The findings so far, in the part's own numbers."""
        own = (replace(f, carriers=self.places(f.carriers)) for f in found.findings)
        return Outcome(findings=tuple(finding for finding in own if len(finding.carriers)))

    def _annotations(self, whole: Dataset) -> Annotations:
        def listed(given: _Listed | None, *columns: str) -> _Listed | None:
            if given is None:
                return None
            kept = np.isin(given.rows, self.rows)
            values = {name: getattr(given, name)[kept] for name in columns}
            rows = np.searchsorted(self.rows, given.rows[kept])
            return replace(given, rows=rows, known=given.known[self.rows], **values)

        given = whole.annotations
        if masks := given.masks:
            masks = replace(masks, maps=masks.maps[self.rows], known=masks.known[self.rows])
        terms = listed(given.labels, "terms"), listed(given.words, "terms")
        return Annotations(listed(given.boxes, "labels", "edges"), masks, *terms)


def parts_of(labels: Rows, rng: np.random.Generator) -> list[Part]:
    """None for a set that fits in one sample, or that has no classes to tell apart."""
    sizes = np.bincount(labels[labels >= 0], minlength=1)
    taught = np.flatnonzero(sizes >= sample.SMALLEST_CLASS)
    too_many = len(taught) > sample.MOST_CLASSES
    if len(taught) < 2 or not (too_many or sizes[taught].sum() > sample.MOST_IMAGES):
        return []
    most_classes = sample.MOST_CLASSES // 2 if too_many else len(taught)
    compared = taught[np.argsort(-sizes[taught], kind="stable")[:most_classes]]
    shared = sample.evenly(labels, compared, round(SHARED * sample.MOST_IMAGES), rng)[0]
    room, shuffled = sample.MOST_IMAGES - len(shared), rng.permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    packed, images, classes = list[list[Rows]](), room, 0
    for members in np.split(by_class, np.flatnonzero(np.diff(labels[by_class])) + 1):
        for piece in np.array_split(members, -(-len(members) // room)):
            counts = int(len(piece) >= sample.SMALLEST_CLASS)
            if images + len(piece) > room or classes + counts > most_classes:
                packed.append([])
                images = classes = 0
            packed[-1].append(piece)
            images, classes = images + len(piece), classes + counts
    owned = [np.concatenate(pieces) for pieces in packed]
    return [Part(rows := np.union1d(own, shared), np.isin(rows, own)) for own in owned]


def joined(found: Outcome, labels: Rows, results: Sequence[tuple[Part, Outcome]]) -> Outcome:
    """`found`, with what the searches of each part added to `Part.known` of it.

    A part speaks only for its own classes: it has too few images of the others to judge them.
    """
    outdone, fresh, notes = list[Finding](), list[Finding](), list[WorthALook]()
    for part, result in results:
        gone, new = found.beyond(result), result.beyond(found)
        outdone += (f for f in gone if len(f.carriers) and np.isin(f.carriers, part.rows).all())
        own = part.classes(labels) | {None}
        fresh += (
            replace(f, carriers=part.rows[f.carriers]) for f in new if f.pattern.target in own
        )
        notes += (
            replace(g, members=part.rows[g.members]) for g in result.groups if g.target in own
        )
    shared = np.intersect1d(results[0][0].rows, results[-1][0].rows)
    outcome = found.without(outdone).plus(_distinct(fresh, shared), notes)
    lines = {line.search: line for line in (*found.searches, *_coverage(results))}
    return replace(outcome, flips=_flips(labels, results), searches=tuple(lines.values()))


def _distinct(findings: list[Finding], shared: Rows) -> list[Finding]:
    """Two parts have found one trigger if they flag the same of the images that they share."""
    kept = list[Finding]()
    for finding in sorted(findings, key=lambda finding: -len(finding.carriers)):
        seen = np.intersect1d(finding.carriers, shared)
        for number, other in enumerate(kept):
            same = other.pattern.target == finding.pattern.target and len(seen)
            if same and np.isin(seen, other.carriers).mean() >= EXPLAINED:
                kept[number] = replace(other, carriers=np.union1d(other.carriers, finding.carriers))
                break
        else:
            kept.append(finding)
    return kept


def _flips(labels: Rows, results: Sequence[tuple[Part, Outcome]]) -> Flips:
    classes, columns = dict[int, Relabelled](), []
    for part, result in results:
        own, doubted = part.classes(labels), result.flips.images
        classes |= {each.label: each for each in result.flips.classes if each.label in own}
        kept = part.own[doubted.rows]
        columns.append(
            (part.rows[doubted.rows[kept]], doubted.likelier[kept], doubted.scores[kept])
        )
    rows, likelier, scores = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(-scores, kind="stable")
    worst_first = sorted(classes.values(), key=lambda each: -each.share)
    return Flips(tuple(worst_first), DoubtedLabels(rows[order], likelier[order], scores[order]))


def _coverage(results: Sequence[tuple[Part, Outcome]]) -> list[Coverage]:
    """For each search, the line of the part where it saw least."""
    lines, order = dict[str, Coverage](), ("ran", "limited", "skipped")
    for line in (line for _, result in results for line in result.searches):
        both = lines.get(line.search, line), line
        lines[line.search] = max(both, key=lambda each: order.index(each.status))
    largest = max(int(part.own.sum()) for part, _ in results)
    said = f"That holds for each of {len(results)} parts, of up to {largest:,} images."
    return [replace(line, note=f"{line.note} {said}") for line in lines.values()]
