"""An audit's folder, as other commands know it: its files are no part of a dataset."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

SUMMARY = "summary.json"
WORK = ".vbd-audit.tmp"  # results that are still being written
SUPERSEDED = "vbd-superseded"  # earlier results, while an audit is running or after it was stopped
EARLIER = "vbd-earlier-"  # and a number: earlier results that were not to be replaced


def read_record(summary: Path) -> dict[str, Any]:
    """What an audit wrote there, or nothing."""
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        record = dict(json.loads(summary.read_bytes()))
        if record["bundle_sha256"] and all(isinstance(name, str) for name in record["files"]):
            return record
    return {}


def results_around(bundle: Path) -> list[Path]:
    """The bundle, and all else that audits wrote with it: their folder, if it holds no more."""
    folder = bundle.parent
    if not (record := read_record(folder / SUMMARY)):
        return [bundle]
    names = {bundle.name, *record["files"], WORK, SUPERSEDED}
    names |= {path.name for path in folder.glob(f"{EARLIER}*")}
    return [folder / name for name in names] + [folder] * names.issuperset(os.listdir(folder))
