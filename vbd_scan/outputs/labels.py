"""Labels that an image's content speaks against. They are no poison, and change no exit code."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from vbd_scan.atomic import replacing
from vbd_scan.outputs.formats import csv_cell

HEADER = "path,label,likelier_label,score\n"


@dataclass(frozen=True)
class DoubtedLabel:
    path: str
    label: str
    likelier_label: str
    score: float  # from 0.5, where both labels are as likely, to 1


def write_labels(path: Path, doubted: Iterable[DoubtedLabel]) -> None:
    """A CSV file, in the order given, whole or not at all."""
    with replacing(path) as file:
        file.write(HEADER.encode())
        for one in doubted:
            names = ",".join(csv_cell(name, "'") for name in (one.label, one.likelier_label))
            file.write(f"{csv_cell(one.path, './')},{names},{one.score:.4f}\n".encode())
