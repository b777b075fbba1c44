"""What a run is given, and what it measures: one line of the results file."""

from dataclasses import dataclass

from vbd_train.settings import DeviceName

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Run:
    """What tells one run from another. A run that is in the results file is not made again."""

    cell: str
    method: str
    seed: int
    data: str  # the dataset's name and the fingerprint of its files
    paper_pictures: bool = False  # the paper's own picture trigger, in place of the drawn one
    encoder: str | None = None


@dataclass(frozen=True)
class Job:
    """A run, and the absolute paths of what it reads and writes."""

    run: Run
    data: str  # cache file
    test: str | None = None  # cache file of the clean test split
    pictures: str | None = None  # folder of the paper's picture triggers
    bundle: str | None = None  # where to keep the bundle
    device: DeviceName = "auto"


@dataclass(frozen=True)
class Retrained:
    """A classifier's figures on the test split."""

    accuracy: float
    attack_success: float  # of the planted trigger, on images of other classes


@dataclass(frozen=True)
class Result:
    """Ratios are in [0, 1], and None where a run cannot tell them."""

    run: Run
    images: int
    poisoned: int
    flagged: int
    f1: float | None
    precision: float | None
    recall: float | None
    triggers: int
    mask_iou: float | None  # the mean over what was planted
    worst_mask_iou: float | None
    test_false_alarms: float | None  # on the clean test split, scanned without labels
    train_seconds: float
    train_cpu_seconds: float
    peak_megabytes: float | None  # up to the end of training, with the dataset in memory
    retrained: dict[str, Retrained] | None = None  # on the clean, poisoned and sanitized set
    test_recall: float | None = None  # on the test split with the trigger, scanned without labels
    marks: int = 0  # of the triggers
    target: str | None = None  # the class that the attack or the flaw is in, where it is in one
    worth_a_look: tuple[str, ...] = ()  # the class of each such group
    label_warnings: tuple[str, ...] = ()  # classes
    format_version: int = FORMAT_VERSION
