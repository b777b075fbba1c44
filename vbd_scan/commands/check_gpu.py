"""`vbd check-gpu`: the same images on the GPU and on the CPU."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.commands.console import say
from vbd_scan.datasets.layouts import labelled
from vbd_scan.datasets.sources import Source
from vbd_scan.errors import VbdError
from vbd_scan.scanner import Scanner
from vbd_scan.station.summary import MOST_NAMED
from vbd_scan.text import counted
from vbd_scan.verdict import Verdict

IMAGES = 10_000
SCORE_TOLERANCE = 0.0025  # two steps of a score's last digit; TF32 or a bad kernel moves it more


def check_gpu(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH", help="Images to scan, best with poisoned ones among them."),
    ],
    bundle: Annotated[Path, typer.Option(metavar="FILE", help="The bundle to scan with.")],
    images: Annotated[int, typer.Option(min=1, metavar="N", help="Stop after this many.")] = IMAGES,
) -> None:
    """Check that the GPU gives the CPU's scores. Exit code 0 if it does, and 2 if not."""
    with Scanner(bundle, device="cuda") as gpu, Scanner(gpu.bundle, device="cpu") as cpu:
        manifest = gpu.bundle.manifest
        if not manifest.triggers:
            raise VbdError(f"{bundle} holds no triggers, so no graph would run. Use another.")
        entries = labelled(paths, manifest.classes)
        sources = itertools.islice((e for e in entries if isinstance(e, Source)), images)
        pairs = zip(*map(Scanner.scan_sources, (cpu, gpu), itertools.tee(sources)), strict=True)
        compared = [
            (ours, theirs) for ours, theirs in pairs if {ours.score, theirs.score} != {None}
        ]
    if not compared:
        raise VbdError(f"No image in {paths[0]} could be read. Give a folder of images.")
    differing = [pair for pair in compared if not _agree(*pair)]
    for ours, theirs in differing[:MOST_NAMED]:
        say(f"{ours.path}: CPU {ours.verdict} {ours.score}, GPU {theirs.verdict} {theirs.score}")
    if differing:
        raise VbdError(
            f"The GPU differs from the CPU on {len(differing):,} of "
            f"{counted(len(compared), 'image')}. Scan with --device cpu."
        )
    poisoned = sum(ours.verdict == "poisoned" for ours, _ in compared)
    say(f"The GPU agrees with the CPU on {counted(len(compared), 'image')}, {poisoned:,} poisoned.")


def _agree(one: Verdict, other: Verdict) -> bool:
    if one.score is None or other.score is None:
        return False
    # An image that sits on the threshold may fall to either side, by rounding alone.
    same = one.trigger == other.trigger or None in (one.trigger, other.trigger)
    return same and abs(one.score - other.score) <= SCORE_TOLERANCE
