"""An audit's results for scripts: `summary.json` and `groups.csv`."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from vbd_scan.atomic import replacing
from vbd_scan.outputs.formats import csv_cell


def note_id(number: int) -> str:
    return f"g{number}"


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")


def write_groups(path: Path, members: Iterable[tuple[str, str]]) -> None:
    """`members` are the id of a finding or a note, and an image's path."""
    with replacing(path) as file:
        file.write(b"group,path\n")
        for group, image in members:
            file.write(f"{group},{csv_cell(image, './')}\n".encode())
