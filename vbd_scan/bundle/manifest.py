"""What a bundle holds, as values. docs/bundle.md describes the file and each graph's signature."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from vbd_scan.imaging.views import View

FORMAT_VERSION = 1

Method = Literal["auto", "paper"]
Reads = Literal["gradient", "pixels"]


@dataclass(frozen=True)
class SimpleModel:
    """The paper's simple poisoned model.

    `model`: `images` uint8 (N, H, W, 3) to `logits` float32 (N, classes).
    `gradient`: `images` and `classes` int64 (N,) to `gradient` float32 (N, 3, H, W).
    """

    id: str
    model: str
    gradient: str
    view: View
    accuracy: float  # on its training images


@dataclass(frozen=True)
class Threshold:
    """An image is flagged when its detector's output reaches `logit`."""

    logit: float
    expected_recall: float  # on held-out synthetic blends
    expected_false_alarms: float  # as a share of clean images


@dataclass(frozen=True)
class Trigger:
    """A repeated overlay and its detector.

    `detector` maps `images` uint8 (N, H, W, 3) in `view`, or the `gradient` of `simple_model`
    towards `target_class`, to `logit` float32 (N,).
    """

    id: str
    target_class: str | None  # None: it is in all classes
    pattern: str  # RGB PNG of the view's size, black outside the mask
    mask: str  # grey PNG of the view's size, 0 or 255
    detector: str
    reads: Reads
    view: View
    simple_model: str | None  # set when it reads a gradient
    own_class: Threshold  # for images labelled `target_class`
    any_class: Threshold  # for all other images
    box: tuple[int, int, int, int]  # the mask's top, left, height and width in the view
    alpha: float | None  # None where the method does not estimate it
    attack_success: float | None  # on the simple model
    images_affected: int
    classes: Mapping[str, int]  # training images that carry it, by label
    evidence: Mapping[str, float | str]  # for people; the scanner decides nothing by it
    steps: Mapping[str, str]  # caption to PNG, in the order of extraction


@dataclass(frozen=True)
class Fused:
    """The pixel detectors of one view as one graph, with shared work done once.

    `images` uint8 (N, H, W, 3) and `own` bool (N, T) to `logits` float32 (N, T), a column for each
    of `triggers`. `own` marks the pairs judged by `own_class`: those always reach the network.
    Any other pair that the cheap gate turns away gets a logit far below every threshold.
    """

    graph: str
    view: View
    triggers: tuple[str, ...]


@dataclass(frozen=True)
class LabelEvidence:
    """How much an image's content speaks against its label, for labelled borderline images.

    `images` uint8 (N, H, W, 3) in `view` to `doubt` float32 (N, T), within ±`limit`, a column for
    each of `triggers`. It is added to the logit that is compared with `own_class`, and never
    clears an image that reaches `any_class`.
    """

    graph: str
    view: View
    triggers: tuple[str, ...]
    limit: float


@dataclass(frozen=True)
class Dismissed:
    """A repeated pattern that was ruled out as class content. It flags nothing."""

    target_class: str | None
    view: View
    box: tuple[int, int, int, int]
    images: int
    reason: str
    picture: str | None  # PNG of the mean of the images that show it


@dataclass(frozen=True)
class Manifest:
    """`manifest.json`. `preprocess` is the dataset's own size: the view that most graphs read."""

    method: Method
    classes: tuple[str, ...]
    preprocess: View
    simple_models: tuple[SimpleModel, ...]
    triggers: tuple[Trigger, ...]  # worst first
    fused: tuple[Fused, ...] = ()
    label_evidence: LabelEvidence | None = None
    dismissed: tuple[Dismissed, ...] = ()
    not_judged: tuple[str, ...] = ()  # classes too small to test
    provenance: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Bundle:
    """A manifest, and the content of every member that it names."""

    manifest: Manifest
    files: Mapping[str, bytes]
