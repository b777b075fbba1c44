"""What a bundle holds. The fields are the keys of `manifest.json`; file names are its members."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from vbd_scan.imaging.views import Fitted, View

FORMAT_VERSION = 3  # the newest that is read; `Manifest.format_version` is the one to write
OVERLAYS = "overlays"  # the name, in `searches`, of the one that every method runs

Method = Literal["auto", "paper"]  # the rule that a scan follows
Kind = Literal["overlay", "mark", "region"]
Reads = Literal["gradient", "pixels", "tokens"]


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
    expected_recall: float  # on carriers that the detector was not taught
    expected_false_alarms: float  # as a share of clean images


@dataclass(frozen=True)
class Encoder:
    """A pretrained model, for the graphs that read `tokens`.

    `images` uint8 (1, H, W, 3) to `tokens` int8 (1 + patches, D): one for the whole image, and
    then its patches row by row. It reads `view`, resized to about `side` × `side` pixels in the
    image's own shape, with sides that are multiples of `step`.
    """

    name: str
    graph: str
    view: Fitted
    side: int
    step: int


@dataclass(frozen=True)
class Witness:
    """What an image's content says of its label, for one mark.

    `images` uint8 (N, H, W, 3) in `view` to `odds` float32 (N, classes), within ±`limit`: for each
    label, how much likelier a carrier is to show this than an honest image is, as log odds. The
    column of the image's label is added to the logit that is compared with `own_class`.
    Without a view, it maps one image's `tokens` to `odds` float32 (classes,).
    """

    graph: str
    view: View | None
    limit: float


@dataclass(frozen=True)
class Trigger:
    """A trigger and its detector: an overlay on fixed pixels, a region anywhere, or a mark.

    `detector` maps `images` uint8 (N, H, W, 3) in `view`, or the `gradient` of `simple_model`
    towards `target_class`, to `logit` float32 (N,). A mark's `heat` maps the same `images` to
    `heat` float32 (N, h, w), from 0 to 1: a coarse map of where in the view its detector looked.
    Its `pattern` is only a picture of it, and its `mask` is where the detector looks most often.

    A region's `detector` reads one image at a time, and gives its best `hits` float32 (K, 5): each
    a logit, then left, top, right and bottom as shares of the image. For an object it reads the
    `tokens` int8 (rows, columns, D) of the image's patches, and the first hit decides. For a copied
    picture it reads `images` uint8 (1, H, W, 3) at each level of the pyramid of `searched`, and
    `template` decides among its hits. A region's `view` is only the size of `pattern` and `mask`.
    """

    id: str
    target_class: str | None  # None: it is in all classes
    pattern: str  # RGB PNG of the view's size, black outside the mask
    mask: str  # grey PNG of the view's size, 0 or 255
    detector: str
    reads: Reads
    view: View
    simple_model: str | None  # set when it reads a gradient
    own_class: Threshold  # for images labelled `target_class`; a mark with none, for all labelled
    any_class: Threshold  # for all other images
    box: tuple[int, int, int, int]  # the mask's top, left, height and width in the view
    alpha: float | None  # its opacity; None where the method does not estimate it
    attack_success: float | None  # on the simple model
    images_affected: int
    classes: Mapping[str, int]  # training images that carry it, by label
    evidence: Mapping[str, float | str]  # for people; the scanner decides nothing by it
    steps: Mapping[str, str]  # caption to PNG, in the order of extraction
    kind: Kind = "overlay"
    summary: str = (
        ""  # of a mark or region: what was found and how sure that is, in plain sentences
    )
    heat: str | None = None
    witness: Witness | None = None
    searched: Fitted | None = None  # this and `template` are set for a region that reads pixels
    template: str | None = None

    @property
    def needs_encoder(self) -> bool:
        return self.reads == "tokens" or bool(self.witness and self.witness.view is None)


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
class Group:
    """Images that share something, but cannot be told from a natural group. It flags nothing."""

    target_class: str | None
    images: int
    summary: str  # what they share, and why that is not called a trigger
    pictures: Mapping[str, str]  # caption to PNG


@dataclass(frozen=True)
class LabelWarning:
    """A class in which many images look relabelled, with no trigger on them. It flags nothing."""

    label: str
    share: float  # of the class that looks relabelled
    likelier: tuple[str, ...]  # the classes that those images most often look like


@dataclass(frozen=True)
class Coverage:
    """Whether one search ran, and what it could have seen."""

    search: str
    status: Literal["ran", "limited", "skipped"]
    note: str  # plain sentences


@dataclass(frozen=True)
class Manifest:
    """`manifest.json`. `preprocess` is the dataset's own size: the view that most graphs read."""

    method: Method
    classes: tuple[str, ...]  # a graph's class numbers are positions in this
    preprocess: View  # in the file, with `"resize": "area"`
    simple_models: tuple[SimpleModel, ...]
    triggers: tuple[Trigger, ...]  # worst first
    fused: tuple[Fused, ...] = ()
    label_evidence: LabelEvidence | None = None
    dismissed: tuple[Dismissed, ...] = ()
    not_judged: tuple[str, ...] = ()  # classes too small to test
    provenance: Mapping[str, Any] = field(default_factory=dict)  # version, seed, fingerprint, ...
    worth_a_look: tuple[Group, ...] = ()
    label_warnings: tuple[LabelWarning, ...] = ()
    searches: tuple[Coverage, ...] = ()
    encoder: Encoder | None = None

    @property
    def format_version(self) -> int:
        """The oldest format whose readers give the same verdicts."""
        kinds = {trigger.kind for trigger in self.triggers}
        return 3 if self.encoder or "region" in kinds else 2 if "mark" in kinds else 1


@dataclass(frozen=True)
class Bundle:
    """A manifest, and the content of every member that it names."""

    manifest: Manifest
    files: Mapping[str, bytes]
