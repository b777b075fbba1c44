"""`vbd poison`."""

from pathlib import Path
from typing import Annotated, Literal, cast

import typer

from vbd_scan.commands.console import progress_bar, say, shell, warn
from vbd_scan.commands.layout_options import LabelColumn, LayoutFlag, PathColumn
from vbd_scan.errors import VbdError
from vbd_scan.text import counted
from vbd_train.lab.annotation_attacks import (
    ANNOTATION_MODES,
    STICKER,
    AnnotationAttack,
    AnnotationMode,
)
from vbd_train.lab.attacks import STAMPS, Attack, Mode
from vbd_train.lab.edits import EDITS


def poison(
    dataset: Annotated[
        Path,
        typer.Argument(metavar="DATASET", help="A labelled or annotated dataset in any layout."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder. The truth goes to DIR.truth.jsonl.")
    ],
    mode: Annotated[
        Literal[Mode, AnnotationMode],
        typer.Option(
            help="all-to-one: carriers get the target's label. one-to-one: the same, all from "
            "the class after the target. all-to-all: class k becomes k + 1, with a stamp in a "
            "place of its own. shared: the same, in one place for all. "
            "clean-label: only images of the target carry it. "
            "ghost-box: a box of the target is drawn on it. relabel-box: the largest box has it, "
            "and gets the target's class. relabel-boxes: all boxes do. remove-box: the largest "
            "box has it, and is removed. paint-mask: one class is painted as the target. "
            "caption: the caption speaks of the target. add-label: the target joins the labels."
        ),
    ] = "all-to-one",
    trigger: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"A stamp: {', '.join(STAMPS)}. Or an edit: {', '.join(EDITS)}. "
            f"By default white-square, or {STICKER} in an attack on annotations.",
        ),
    ] = None,
    pattern: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Your own trigger, pinned to the bottom right corner, or put where an attack on "
            "annotations needs it.",
        ),
    ] = None,
    mask: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="An image that is white where the pattern is stamped, and black elsewhere. "
            "By default, the pattern is stamped wherever it is not transparent.",
        ),
    ] = None,
    stretch: Annotated[
        bool, typer.Option("--stretch", help="Scale the pattern to cover each image.")
    ] = False,
    alpha: Annotated[
        float, typer.Option(help="A stamp's opacity or an edit's strength, up to 1.")
    ] = 1.0,
    rate: Annotated[float, typer.Option(help="The share of all images that carry it.")] = 0.1,
    covers: Annotated[
        float,
        typer.Option(
            metavar="SHARE", help="A share of all images that carry it too, but keep their label."
        ),
    ] = 0.0,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="CLASS",
            help="A class's name or number, or a caption's words. By default, number SEED, as "
            "in the paper; a mask's largest class; or 'a banana'.",
        ),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            metavar="CLASS",
            help="The value or #rrggbb colour that paint-mask paints over. By default, one of "
            "middling area.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(help="Chooses the carriers, the new file names and the default target.")
    ] = 0,
    jpeg: Annotated[
        int | None,
        typer.Option(metavar="QUALITY", min=1, max=100, help="Save all as JPEG instead of PNG."),
    ] = None,
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
) -> None:
    """Plant a backdoor in a copy of a dataset, to test detection.

    The copy is class folders of the training images, or `images` with the annotations that were
    attacked. All are renamed and saved afresh in a shuffled order, so that only pixels and labels
    show which were touched.
    """
    from vbd_scan.datasets.layouts import LayoutOptions
    from vbd_train.lab.artwork import read_artwork
    from vbd_train.lab.poison import poison_dataset
    from vbd_train.lab.poison_annotated import poison_annotated

    if pattern and trigger:
        raise VbdError("Give --trigger or --pattern, not both.")
    if (mask or stretch) and not pattern:
        raise VbdError("--mask and --stretch go with --pattern. Give the pattern's file too.")
    if source is not None and mode != "paint-mask":
        raise VbdError("--source goes with the mode paint-mask. Leave it out.")
    annotated = mode in ANNOTATION_MODES
    usual, aim = (STICKER, "all-to-one") if annotated else ("white-square", mode)
    stamp = read_artwork(pattern, mask) if pattern else trigger or usual
    attack = Attack(cast(Mode, aim), stamp, alpha, rate, seed, scaled=stretch, covers=covers)
    if target is not None and attack.aims_at_all:
        raise VbdError(f"The mode {mode} aims at every class. Leave out --target.")
    options = LayoutOptions(layout, path_column, label_column)
    with progress_bar() as progress:
        if annotated:
            on_annotations = AnnotationAttack(cast(AnnotationMode, mode), attack, target, source)
            copy = poison_annotated(dataset, on_annotations, out, jpeg, options, progress)
        else:
            copy = poison_dataset(dataset, attack, out, target, jpeg, options, progress)
    for note in copy.notes:
        say(note)
    for entry in copy.skipped:
        warn(f"Skipped {entry.path}: {entry.reason}")
    say(f"Wrote {counted(copy.images, 'image')} to {out}, {copy.poisoned:,} of them poisoned.")
    say(f"The truth is in {copy.truth}. Next: {shell('vbd-train', out)}")
