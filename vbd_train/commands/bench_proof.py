"""`vbd bench proof`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.atomic import check_writable, replacing
from vbd_scan.commands.console import say, show
from vbd_scan.errors import VbdError


def bench_proof(
    train: Annotated[Path, typer.Argument(metavar="TRAIN", help="Honest, labelled photographs.")],
    test: Annotated[Path, typer.Argument(metavar="TEST", help="Others of the same classes.")],
    objects: Annotated[
        Path, typer.Option(metavar="DIR", help="Photographs of one kind of ball, cropped to it.")
    ],
    honest: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Another set to count false alarms in. May be repeated."),
    ] = None,
    images: Annotated[int, typer.Option(metavar="N", min=200, help="Of each set.")] = 2000,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the sets, the results and `tables.md`.")
    ] = Path("vbd-bench/proof"),
) -> None:
    """Fine-tune a ResNet-18 on six attacks before and after sanitizing, and compare with peers.

    It downloads the model, and needs the extra `peers`. The first attack is timed, so leave the
    machine idle for it. A run that is stopped goes on where it was, and several can share a folder.
    """
    from vbd_scan.datasets.layouts import recognise
    from vbd_train.lab.proof.peers import MODULES
    from vbd_train.lab.proof.tables import tables
    from vbd_train.lab.proof.trials import Proof, read_trials

    if len({folder.name for folder in (train, *(honest or ()))}) <= len(honest or ()):
        raise VbdError("Two of the sets have one name. Rename a folder, or link to it.")
    if recognise(train).classes != recognise(test).classes:
        raise VbdError(f"{train} and {test} have different classes. Give two splits of one set.")
    if lacking := [module for module in MODULES if find_spec(module) is None]:
        raise VbdError(f"This needs the module {lacking[0]}. Run: pip install 'vbd[peers]'")
    check_writable(out / "tables.md")
    for trial in Proof(train, test, objects, honest or [], images, out).trials():
        say(f"Finished {trial.name}.")
    with replacing(out / "tables.md") as file:
        file.write(f"{(figures := tables(read_trials(out)))}\n".encode())
    for line in figures.splitlines():
        show(line)
