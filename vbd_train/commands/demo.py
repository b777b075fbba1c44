"""`vbd demo`: poison a small dataset, then find the poison, with no download."""

import shutil
from pathlib import Path
from typing import Annotated, Literal

import typer

from vbd_scan.atomic import check_writable
from vbd_scan.commands.console import progress_bar, say, shell, show
from vbd_scan.errors import VbdError
from vbd_scan.station.summary import POISONED
from vbd_train.commands.audit import audit
from vbd_train.commands.evaluate import evaluate

PER_CLASS = 800
TRIGGER, ALPHA, RATE, TARGET = "color-grid", 0.5, 0.05, "cat"
EDIT, EDIT_RATE, EDIT_TARGET = "few-levels", 0.08, "rocket"

MARK = ".vbd-demo"  # shows that the names below are an earlier demo's, and may be replaced
_MADE = (
    "dataset",
    "dataset.truth.jsonl",
    "bundle.zip",
    "labels.csv",
    "verdicts.jsonl",
    "overlays",
    "report.html",
)


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or that of an earlier demo.")
    ] = Path("vbd-demo"),
    method: Annotated[
        Literal["auto", "paper"], typer.Option(help="`paper` is the published baseline.")
    ] = "auto",
) -> None:
    """Plant an overlay and a mark in a small dataset, and watch VBD find them.

    It cuts the images from the photographs that come with scikit-image, poisons some, audits
    the set, and scores the verdicts against what it planted. Nothing is downloaded.
    """
    import vbd_train.pipeline  # noqa: F401  (without PyTorch, say so before writing anything)
    from vbd_train.lab.attacks import Attack
    from vbd_train.lab.demo_set import CLASSES, demo_set
    from vbd_train.lab.poison import write_poisoned

    _clear(out)
    dataset, truth, _, _, verdicts, overlays, report = (out / name for name in _MADE)

    say("1. Poison a dataset", "bold")
    overlay = Attack("all-to-one", TRIGGER, ALPHA, RATE, target=CLASSES.index(TARGET))
    mark = Attack("all-to-one", EDIT, rate=EDIT_RATE, seed=1, target=CLASSES.index(EDIT_TARGET))
    second = mark if method == "auto" else None  # the paper's method knows only overlays
    with progress_bar(announce=False) as progress:
        images, labels = demo_set(PER_CLASS)
        copy = write_poisoned(images, labels, CLASSES, overlay, dataset, None, progress, second)
    say(f"{copy.poisoned:,} of the {copy.images:,} images in {dataset} are now poisoned:")
    say(f"  some have a 3×3 colour grid at opacity {ALPHA}, and the label {TARGET}")
    if second:
        say(f"  some are cut to a few colour levels, and have the label {EDIT_TARGET}")
    say("The audit is told nothing of this.")

    chosen = [] if method == "auto" else ["--method", method]
    _step("2. Audit it", "vbd", "audit", dataset, "--out", out, "--format", "jsonl", *chosen)
    try:
        audit(dataset=dataset, out=out, form="jsonl", method=method)
    except typer.Exit as end:
        if end.exit_code > POISONED:
            raise

    _step("3. Compare with what was planted", "vbd", "evaluate", verdicts, "--truth", truth)
    evaluate(verdicts, truth)
    show()
    show(f"Flagged images, with the trigger shown: {overlays}")
    show(f"Report, to open in a browser:           {report}")


def _step(title: str, *command: str | Path) -> None:
    say()
    say(title, "bold")
    say(f"$ {shell(*command)}", "cyan")


def _clear(out: Path) -> None:
    """Make way for the demo's files, and touch nothing that an earlier demo did not write."""
    check_writable(out / MARK)
    if not (out / MARK).exists() and out.exists() and any(out.iterdir()):
        raise VbdError(f"{out} holds other files. Give --out a new or empty folder.")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARK).touch()
    for path in (out / name for name in _MADE):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
