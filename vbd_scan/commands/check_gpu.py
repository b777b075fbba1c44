"""`vbd check-gpu`: the same images on the GPU and on the CPU."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.commands.console import say
from vbd_scan.datasets.layouts import labelled
from vbd_scan.datasets.sources import Source
from vbd_scan.engine.rehearsal import all_views, in_views, rehearse
from vbd_scan.errors import VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.scanner import Scanner
from vbd_scan.station.summary import MOST_NAMED
from vbd_scan.text import counted
from vbd_scan.verdict import Verdict

IMAGES = 10_000
SAMPLES = 64  # of clean images and of poisoned ones, on which every graph is compared
SCORE_TOLERANCE = 0.0025  # two steps of a score's last digit; TF32 or a bad kernel moves it more


def check_gpu(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH", help="Images to scan, best with poisoned ones among them."),
    ],
    bundle: Annotated[Path, typer.Option(metavar="FILE", help="The bundle to scan with.")],
    images: Annotated[int, typer.Option(min=1, metavar="N", help="Stop after this many.")] = IMAGES,
) -> None:
    """Check that the GPU gives the CPU's scores, and the same output from every graph.

    Exit code 0 if it does, and 2 if not.
    """
    compared: list[tuple[Verdict, Verdict]] = []
    samples: dict[str, list[Source]] = {"clean": [], "poisoned": []}
    with Scanner(bundle, device="cuda") as gpu, Scanner(gpu.bundle, device="cpu") as cpu:
        manifest = gpu.bundle.manifest
        if not manifest.triggers:
            raise VbdError(f"{bundle} holds no triggers, so no graph would run. Use another.")
        entries = labelled(paths, manifest.classes)
        sources = itertools.islice((e for e in entries if isinstance(e, Source)), images)
        plain, first, second = itertools.tee(sources, 3)
        scans = cpu.scan_sources(first), gpu.scan_sources(second)
        for source, ours, theirs in zip(plain, *scans, strict=True):
            if {ours.score, theirs.score} != {None}:
                compared.append((ours, theirs))
            if ours.verdict in samples and len(samples[ours.verdict]) < SAMPLES:
                samples[ours.verdict].append(source)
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
    decoded = (decode(source.read()).image for source in itertools.chain(*samples.values()))
    graphs = rehearse(gpu.bundle, in_views(decoded, all_views(manifest)))
    poisoned = sum(ours.verdict == "poisoned" for ours, _ in compared)
    say(
        f"The GPU agrees with the CPU on {counted(len(compared), 'image')}, {poisoned:,} poisoned, "
        f"and on the output of {counted(graphs, 'graph')}."
    )


def _agree(one: Verdict, other: Verdict) -> bool:
    if one.score is None or other.score is None:
        return False
    # An image that sits on the threshold may fall to either side, by rounding alone.
    same = one.trigger == other.trigger or None in (one.trigger, other.trigger)
    return same and abs(one.score - other.score) <= SCORE_TOLERANCE
