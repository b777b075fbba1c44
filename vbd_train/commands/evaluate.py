"""`vbd evaluate`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.commands.console import show, warn
from vbd_scan.text import counted


def evaluate(
    verdicts: Annotated[
        Path, typer.Argument(metavar="VERDICTS", help="What vbd-scan wrote, in any format.")
    ],
    truth: Annotated[
        Path, typer.Option(metavar="FILE", help="The .truth.jsonl file that vbd poison wrote.")
    ],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, with ratios from 0 to 1.")
    ] = False,
) -> None:
    """Score a scan of a poisoned copy against its truth: precision, recall and F1.

    An image with no verdict, or with an error, counts as not flagged.
    """
    from vbd_scan.outputs.formats import read_verdicts
    from vbd_train.lab.evaluate import evaluate as compare

    result = compare(read_verdicts(verdicts), truth)
    score = result.score
    for count, what in (
        (result.unscanned, "with no verdict"),
        (result.errors, "that could not be examined"),
    ):
        if count:
            warn(f"Counted as not flagged: {counted(count, 'image')} {what}.")
    if result.unknown:
        warn(f"Left out: {counted(result.unknown, 'verdict')} on files that {truth} does not list.")
    if as_json:
        ratios = {"precision": score.precision, "recall": score.recall, "f1": score.f1}
        counts = asdict(result)
        show(json.dumps(ratios | counts.pop("score") | counts))
        return
    poisoned, clean = score.found + score.missed, score.false_alarms + score.passed
    show(f"Precision  {score.precision:7.2%}  {score.false_alarms:,} of {clean:,} clean flagged")
    show(f"Recall     {score.recall:7.2%}  {score.found:,} of {poisoned:,} poisoned flagged")
    show(f"F1         {score.f1:7.2%}")
    if result.covers:
        show(f"Counted neither way: {counted(result.covers, 'cover')}.")
