"""Measured F1 by name, for a chart: from a benchmark's results, or from a plain table."""

import csv
import re
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from vbd_scan.errors import VbdError
from vbd_train.lab.bench.logbook import Logbook

Series = dict[str, dict[str, float]]  # a heading, to a cell's or attack's name, to F1 in per cent


def read_series(source: Path) -> Series:
    """A series for each method of a benchmark's folder, or for each column of a CSV file."""
    if not source.exists():
        raise VbdError(f"{source} does not exist. Give a benchmark's --out folder, or a CSV file.")
    if not source.is_dir() and source.name != Logbook(source.parent).results_file.name:
        return _from_table(source)
    runs: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for result in Logbook(source if source.is_dir() else source.parent).results():
        if result.f1 is not None:
            heading = f"--method {result.run.method}" + " --encoder" * bool(result.run.encoder)
            runs[heading][result.run.cell].append(100 * result.f1)
    return {key: {cell: fmean(f1) for cell, f1 in cells.items()} for key, cells in runs.items()}


def _from_table(path: Path) -> Series:
    try:
        lines = path.read_text("utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise VbdError(f"{path} is not UTF-8 text. Save it as CSV in UTF-8.") from None
    lines = [line for line in lines if line.strip(" \t,;") and not line.startswith("#")]
    separator = max(",;\t", key="".join(lines[:1]).count)
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
    if not rows or len(rows[0]) < 2:
        raise VbdError(f"{path} has no column of F1. Give a name and a figure on each line.")
    headings = ["F1"] if _is_number(rows[0][1]) else rows.pop(0)[1:]
    headings = ["Measured" if heading.upper() == "F1" else heading for heading in headings]
    series: Series = {heading: {} for heading in headings}
    for name, *figures in rows:
        for heading, figure in zip(headings, figures, strict=False):
            if figure and not (_is_number(figure) and float(figure) <= 100):
                raise VbdError(f"{path} has {figure!r} for {name}. Give F1 from 0 to 100.")
            if figure:
                series[heading][name] = float(figure)
    return series


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(\.[0-9]+)?", text))
