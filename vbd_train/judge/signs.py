"""What is measured of a candidate. A sign that a search cannot measure is 0."""

from dataclasses import dataclass, replace

import numpy as np

from vbd_train.annotations.values import Estimate
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.reading import Content
from vbd_train.dataset import Dataset, Rows
from vbd_train.judge.impression import Impression, blind_impressions
from vbd_train.judge.neighbours import neighbour_purity

AMPLE = 60  # scenes, from which a share is known to about a twentieth


@dataclass(frozen=True)
class Signs:
    """Most run from about 0 to 1."""

    # Of any group of images.
    scenes: float = 0.0  # independent sightings
    lean: float = 0.0  # the share with one label, past chance
    outline_purity: float = 0.0  # of nearest neighbours by grey outline
    layout_purity: float = 0.0  # by the layout of colours
    content_purity: float = 0.0  # by the encoder, or else by outline
    # Of labelled images, as `Impression` has them.
    relabelled: float = 0.0
    surely_relabelled: float = 0.0  # a lower bound
    diversity: float = 0.0
    blind_diversity: float = 0.0  # by outline, which is not misled by a class that is all hidden
    clarity: float = 0.0
    in_sources: float = 0.0  # the share of the honest images of its sources that show it too
    blind: float = 0.0  # 1 if only a weak classifier could be asked
    # Of its detector.
    sharpness: float = 0.0  # the share of the hits that are past doubt
    depth: float = 0.0  # deviations by which an isolated pattern's carriers match its template
    # Of a copied picture.
    detail: float = 0.0  # its copies' match, less its match with itself moved or enlarged
    surroundings: float = 0.0  # the share of its copies that lie in different ones
    stillness: float = 0.0  # 1 if they keep to one place, as the parts of aligned images do
    tied: float = 0.0  # the share of photographed ones that share a ground, a setting or a subject
    of_class: float = 0.0  # the share of its label's images that show it
    # Of an object.
    sameness: float = 0.0  # the cosine of its patches in two scenes; dogs' tongues reach 0.6
    # Of a turn: what undoing it does.
    plainer: float = 0.0  # standard errors by which the images show another class more plainly
    richer: float = 0.0  # the gain in diversity
    foreign_as_stored: float = 0.0  # `relabelled`, before

    @property
    def least_purity(self) -> float:
        """A loud trigger makes its carriers alike in one respect, and a natural group is in all."""
        return min(self.outline_purity, self.layout_purity, self.content_purity)

    @property
    def soft_purity(self) -> float:
        """Only a stark mark is loud enough to make unrelated images alike. Where a tenth of the
        hits are in doubt, all their likeness is their own."""
        return max(self.content_purity, 0) * min(1, self.in_doubt / 10) + 1e-6

    @property
    def enough_scenes(self) -> float:
        """Among few, the other signs may be luck. More say no more: natural groups grow too."""
        return min(self.scenes, AMPLE)

    @property
    def usual_clarity(self) -> float:
        """Random images are as plain as any others. One kind of thing is vaguer, or plainer."""
        return min(self.clarity, 1 / max(self.clarity, 1))

    @property
    def in_doubt(self) -> float:
        """In per cent of the hits. The model takes its log, which tells stark from sharp."""
        return 100 * (1 - self.sharpness) + 1e-6


def with_neighbours(signs: Signs, dataset: Dataset, content: Content, hits: Rows) -> Signs:
    labels, scenes = dataset.labels[content.rows], dataset.scenes[content.rows]
    outline, layout, *encoded = (
        neighbour_purity(features, labels, scenes, np.flatnonzero(np.isin(content.rows, hits)))
        for features in (content.outlines, content.layouts, content.encoded)
        if features is not None
    )
    purity = encoded[0] if encoded else outline
    return replace(signs, outline_purity=outline, layout_purity=layout, content_purity=purity)


def with_labels(
    signs: Signs, classifiers: Classifiers, seen: Impression, hits: Rows, marked: Rows
) -> Signs:
    """`hits` are those of the `marked` rows that were `seen`."""
    hits, marked = classifiers.places(hits), classifiers.places(marked)
    labels, classes = classifiers.sample.labels, len(seen.sources)
    others, honest = (
        np.bincount(labels[np.setdiff1d(some, hits)], minlength=classes)
        for some in (marked, classifiers.active)
    )
    error = seen.error * max(1, len(hits) / max(signs.scenes, 1)) ** 0.5
    least = Estimate(seen.relabelled, error).least
    if least > 0 and len(np.unique(labels[hits])) > 1:
        least *= min(1, seen.diversity)  # a watermark that hides what images show relabels none
    return replace(
        signs,
        relabelled=seen.relabelled,
        surely_relabelled=least,
        diversity=seen.diversity,
        blind_diversity=blind_impressions(classifiers, hits)[0].diversity,
        clarity=seen.clarity,
        in_sources=float(seen.sources @ (others / honest.clip(1))),
        blind=float(seen.blind),
    )
