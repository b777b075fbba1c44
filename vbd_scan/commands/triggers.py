"""What a command does about a bundle that can flag nothing."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.bundle import Bundle
from vbd_scan.commands.console import warn
from vbd_scan.errors import VbdError

RequireTriggers = Annotated[
    bool,
    typer.Option("--require-triggers", help="Exit 2 if the bundle has no trigger to look for."),
]


def check_triggers(path: Path, bundle: Bundle, ignore: Collection[str], required: bool) -> None:
    triggers = bundle.manifest.triggers
    if all(trigger.id in ignore for trigger in triggers):
        cause = "Every trigger is ignored" if triggers else f"{path} holds no triggers"
        if required:
            raise VbdError(f"{cause}, and --require-triggers asks for one. Check --bundle.")
        warn(f"{cause}, so this scan can flag nothing.")
