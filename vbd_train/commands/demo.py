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
    """Plant a trigger in a small dataset, and watch VBD find it.

    It cuts the images from the photographs that come with scikit-image, poisons some, trains,
    scans, and scores the verdicts against what it planted. Nothing is downloaded.
    """
    import vbd_train.pipeline  # noqa: F401  (without PyTorch, say so before writing anything)
    from vbd_train.lab.attacks import Attack
    from vbd_train.lab.demo_set import CLASSES, demo_set
    from vbd_train.lab.poison import write_poisoned

    _clear(out)
    dataset, truth, _, _, verdicts, overlays, report = (out / name for name in _MADE)

    say("1. Poison a dataset", "bold")
    attack = Attack("all-to-one", TRIGGER, ALPHA, RATE, target=CLASSES.index(TARGET))
    with progress_bar(announce=False) as progress:
        copy = write_poisoned(*demo_set(PER_CLASS), CLASSES, attack, dataset, progress=progress)
    say(
        f"{copy.poisoned:,} of the {copy.images:,} images in {dataset} now carry a 3×3 colour grid "
        f"at opacity {ALPHA}, and the label {TARGET}. The audit is told nothing of it."
    )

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
    show(f"Overlays, with the trigger outlined: {overlays}")
    show(f"Report, to open in a browser:        {report}")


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
