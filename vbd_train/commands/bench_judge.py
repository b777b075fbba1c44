"""`vbd bench judge`."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from vbd_scan.atomic import check_writable, replacing
from vbd_scan.commands.console import say, show
from vbd_scan.errors import VbdError
from vbd_scan.text import counted


def bench_judge(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="DATASET...", help="Honest sets, in folders of different names."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the candidates, the table and `weights.json`.")
    ] = Path("vbd-bench/judge"),
) -> None:
    """Fit the judge on honest sets and planted attacks, and check it on each set left out in turn.

    Each source takes some minutes. A run that is stopped goes on where it was, and several can
    share one folder.
    """
    from vbd_train.lab.corpus.checking import left_out_in_turn, table
    from vbd_train.lab.corpus.fitting import fitted
    from vbd_train.lab.corpus.recording import read_records, record_source

    names = [source.resolve().name for source in sources]
    if len(set(names)) < max(2, len(names)):
        raise VbdError("Give two or more datasets, in folders whose names differ.")
    if missing := [source for source in sources if not source.exists()]:
        raise VbdError(f"{missing[0]} does not exist. Check the path.")
    check_writable(out / "weights.json")
    for source in sources:
        for record in record_source(source.resolve(), out):
            found = counted(len(record.candidates), "candidate")
            say(f"{record.source}, {record.case.name}: {found}")
    records = [record for record in read_records(out) if record.source in names]
    figures = table(left_out_in_turn(records))
    weights = msgspec.json.format(msgspec.json.encode(fitted(records)), indent=1)
    for name, data in (("table.md", figures.encode()), ("weights.json", weights)):
        with replacing(out / name) as file:
            file.write(data + b"\n")
    for line in figures.splitlines():
        show(line)
