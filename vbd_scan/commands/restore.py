"""`vbd restore`: undo a quarantine."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.commands.console import say, warn
from vbd_scan.outputs.describe import some
from vbd_scan.station import quarantine
from vbd_scan.station.summary import MOST_NAMED
from vbd_scan.text import counted
from vbd_scan.verdict import TROUBLE


def restore(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that `--quarantine` was given.")
    ],
) -> None:
    """Move quarantined files back to where they came from.

    Nothing is overwritten: a file whose place is taken stays in DIR, and the exit code is 2.
    It is safe to run again after an interruption.
    """
    outcomes: Counter[str] = Counter()
    for file in quarantine.restore(folder):
        outcomes[file.outcome] += 1
        if file.outcome == "failed":
            say(f"Cannot restore {file.origin}: {file.reason}.", "red")
    say(f"Restored {counted(outcomes.total() - outcomes['failed'], 'file')}.")
    if strays := [str(path) for path in quarantine.strays(folder)]:
        warn(f"Left in place, as the log does not name them: {some(strays, MOST_NAMED)}.")
    if outcomes["failed"]:
        raise typer.Exit(TROUBLE)
