"""`vbd retrain`."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import typer

from vbd_scan import Scanner
from vbd_scan.atomic import check_writable, replacing
from vbd_scan.bundle import read_bundle
from vbd_scan.bundle.manifest import Manifest
from vbd_scan.commands.console import progress_bar, say, show, warn
from vbd_scan.commands.layout_options import LabelColumn, LayoutFlag, PathColumn
from vbd_scan.datasets.layouts import LayoutOptions, recognise
from vbd_scan.errors import VbdError
from vbd_scan.outputs import describe
from vbd_scan.text import counted
from vbd_train.retrain.settings import RetrainSettings

if TYPE_CHECKING:
    from vbd_train.retrain.stage7 import Retraining

COMPARED_IMAGES = 16  # on which the export is checked against PyTorch
LISTED = 10  # names in a warning


def retrain(
    dataset: Annotated[
        Path,
        typer.Argument(metavar="DATASET", help="The poisoned set, or its sanitized copy."),
    ],
    bundle: Annotated[Path, typer.Option(metavar="FILE", help="Its bundle, from vbd-train.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The classifier, as ONNX.")] = Path(
        "classifier.onnx"
    ),
    fine_tune: Annotated[
        bool,
        typer.Option(
            "--fine-tune",
            help="Start from the classifier that it trains on all images, not afresh.",
        ),
    ] = False,
    epochs: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="By default 4, or more for a small set."),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        typer.Option(metavar="TRIGGER", help="Treat this trigger as harmless. Can be repeated."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Random seed.")] = 0,
    device: Annotated[
        Literal["auto", "cpu", "cuda"], typer.Option(help="auto takes CUDA where there is one.")
    ] = "auto",
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
) -> None:
    """Train a clean classifier on the images that a bundle does not flag, and export it as ONNX.

    A second classifier is trained on all the images, to show held-out accuracy and each trigger's
    attack success before and after. A set that is sanitized already gives only the "after".
    """
    from vbd_train.export.classifier import export_classifier
    from vbd_train.learning.batches import read
    from vbd_train.learning.device import torch_device
    from vbd_train.loading import read_layout
    from vbd_train.retrain import stage7
    from vbd_train.retrain.patterns import crops_of, patterns_of

    check_writable(out)
    if out.exists() and (
        out.suffix.lower() != ".onnx" or (bundle.exists() and out.samefile(bundle))
    ):
        raise VbdError(f"{out} is there already, and may be an input. Give --out a new name.")
    torch_device(device)
    contents = read_bundle(bundle)
    scanner = Scanner(contents, device="cpu" if device == "cpu" else "auto", ignore=ignore or ())
    manifest = contents.manifest
    if not manifest.triggers:
        warn(f"{bundle} has no triggers, so it can flag nothing.")

    with progress_bar() as progress:
        listing = recognise(dataset, LayoutOptions(layout, path_column, label_column), progress)
        loaded = read_layout(str(dataset), listing.with_labels_only(), progress, None)
        data = loaded.dataset
        say(f"{counted(len(data.labels), 'image')}: {loaded.layout}")
        for note in loaded.notes:
            say(note)
        if loaded.skipped:
            names = describe.some([entry.path for entry in loaded.skipped], LISTED)
            warn(f"Skipped {counted(len(loaded.skipped), 'unreadable file')}: {names}")

        wanted = [t for t in manifest.triggers if t.kind != "mark" and t.id not in (ignore or ())]
        for trigger in wanted:
            if trigger.target_class not in (None, *data.classes):
                raise VbdError(
                    f"Trigger {trigger.id} aims at the class {trigger.target_class}, which "
                    f"{dataset} lacks. Give the bundle of this set, or --ignore {trigger.id}."
                )

        flagged, boxes = np.zeros(len(data.labels), bool), defaultdict[str | None, dict](dict)
        with scanner:
            for row, verdict in enumerate(scanner.scan_sources(loaded.sources)):
                flagged[row] = verdict.verdict != "clean"  # what was not examined is left out too
                if verdict.box:
                    boxes[verdict.trigger][row] = verdict.box
                progress("Scanning", row + 1, len(flagged))

        overlays, patterns = patterns_of(contents), {}
        for trigger in wanted:
            stamp = overlays.get(trigger.id) or crops_of(contents, trigger, data, boxes[trigger.id])
            name = trigger.target_class
            patterns[trigger.id] = replace(
                stamp, target=None if name is None else data.classes.index(name)
            )

        if lost := np.setdiff1d(data.labels, data.labels[~flagged]).tolist():
            names = describe.some([data.classes[label] for label in lost], LISTED)
            warn(f"Classes with every image flagged, which the classifier cannot learn: {names}")

        settings = RetrainSettings(epochs, fine_tune, seed, device)
        result = stage7.retrain(data, flagged, patterns, settings, progress)

    net = result.after.net
    sample = read(data, np.arange(min(COMPARED_IMAGES, len(flagged))), net.view)
    graph = export_classifier(net, data.classes, sample)
    with replacing(out) as file:
        file.write(graph)
    show(
        f"{'Fine-tuned' if fine_tune else 'Trained'} on {counted(result.trained_on, 'image')}; "
        f"{int(flagged.sum()):,} flagged and left out, {result.held_out:,} held out."
    )
    _show_figures(result, manifest)
    say(f"Wrote {out}: uint8 RGB images of {net.view.width}×{net.view.height} to logits.")


def _show_figures(result: "Retraining", manifest: Manifest) -> None:
    before, after = result.before, result.after
    rows = [("Held-out accuracy", before.accuracy if before else None, after.accuracy)]
    rows += [
        (
            f"Attack success of {trigger.id} ({describe.target(trigger)})",
            before.attack_success[trigger.id] if before else trigger.attack_success,
            after.attack_success[trigger.id],  # type: ignore[misc]
        )
        for trigger in manifest.triggers
        if trigger.id in after.attack_success
    ]
    width = max(len(name) for name, *_ in rows)
    show()
    show(f"{'':{width}}  Before   After", "underline")
    for name, *figures in rows:
        show(
            name.ljust(width) + "".join(f"{'–':>8}" if x is None else f"{x:8.1%}" for x in figures)
        )
    if marks := [trigger.id for trigger in manifest.triggers if trigger.kind == "mark"]:
        show()
        show(f"No attack success, as a mark cannot be stamped: {describe.some(marks, LISTED)}.")
    if before is None and after.attack_success:
        show()
        show(
            'Nothing was flagged, so no poisoned classifier was trained: "before" is the attack '
            "success on the bundle's simple model."
        )
