"""`vbd bench speed`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.commands.console import say, show
from vbd_scan.errors import VbdError

PARTS = ("auto", "overlays", "cores", "size", "scan", "mark", "start")
MORE_PARTS = ("sticker", "cluster", "rows", "annotations")
_NEED_BASELINE = frozenset({"auto", "overlays", "scan"})


def bench_speed(
    dataset: Annotated[
        Path, typer.Argument(metavar="DATASET", help="A clean labelled set, such as CIFAR-10.")
    ],
    baseline: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A checkout of the version to compare with.")
    ] = None,
    parts: Annotated[
        str, typer.Option(metavar="LIST", help="What to time, in this order.")
    ] = ",".join(PARTS),
    images: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Use a sample of so many images.")
    ] = None,
    bundle: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Also time this bundle's start. May be repeated."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the poisoned copies and their bundles.")
    ] = Path("vbd-bench/speed"),
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
) -> None:
    """Time whole commands on two cores, and print each as a ratio to another of the same run.

    The set gets a faint picture on 1% of its images. `auto`, `overlays` and `scan` are set against
    the baseline; `cores` is one core against two; `size` is ten times the images against once;
    `mark` is a scan for a warp against one for the picture; `start` is the first verdict against
    importing onnxruntime and OpenCV.

    Four more parts run only if named. For photographs, `sticker` is like `mark`, and `cluster` is
    encoding on one Dask worker against two. `rows` is the stages after the encoder, on a million
    made-up rows or `--images`, against a tenth of them. `annotations` is a search of a set with
    boxes, masks or captions, as it is, against one of its images alone.
    """
    from vbd_scan.bundle import read_bundle
    from vbd_train.lab.speed.ratios import Bench, check_machine

    chosen = parts.split(",")
    if not set(chosen) <= {*PARTS, *MORE_PARTS}:
        raise VbdError(f"--parts is {parts!r}. Choose from {','.join(PARTS + MORE_PARTS)}.")
    if baseline is None and (needing := _NEED_BASELINE.intersection(chosen)):
        raise VbdError(f"The part {min(needing)} needs --baseline. Give it, or choose --parts.")
    check_machine(baseline)
    for path in bundle or ():
        read_bundle(path)
    bench = Bench(dataset, out, baseline, images, bundle or (), say)
    for part in chosen:
        for row in getattr(bench, part)():
            ratio = row.seconds / row.against_seconds
            line = (
                f"{ratio:5.2f}×  {row.what}: {row.seconds:.2f} s ({row.note}); "
                f"{row.against}: {row.against_seconds:.2f} s"
            )
            show(json.dumps({"part": part, "ratio": ratio, **row._asdict()}) if as_json else line)
