"""Scoring a scan's verdicts against the truth that `vbd poison` wrote."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from vbd_scan.errors import VbdError
from vbd_scan.text import counted
from vbd_scan.verdict import Verdict
from vbd_train.lab.scoring import Score, score


@dataclass(frozen=True)
class Evaluation:
    score: Score  # over the truth but for its covers; an image that was not examined is not flagged
    errors: int  # images whose verdict is `error`
    unscanned: int  # images with no verdict
    unknown: int  # verdicts on files that the truth does not list
    covers: int  # they carry the trigger under their own label, and count neither way


def evaluate(verdicts: Iterable[Verdict], truth: Path) -> Evaluation:
    """Verdicts are matched by class folder and file name, so the scan may have run anywhere."""
    poisoned = _read_truth(truth)
    found: dict[str, str] = {}
    unknown = 0
    for verdict in verdicts:
        name = "/".join(verdict.path.replace("\\", "/").split("/")[-2:])
        if name not in poisoned:
            unknown += 1
        elif found.setdefault(name, verdict.verdict) != verdict.verdict:
            raise VbdError(f"{name} has two different verdicts. Give those of a single scan.")
    if not found:
        raise VbdError(
            f"None of the {counted(unknown, 'verdict')} is on an image that {truth} lists. "
            "Scan the folder that was written with it."
        )
    scored = {name: truth for name, truth in poisoned.items() if truth is not None}
    flagged = [found.get(name) == "poisoned" for name in scored]
    errors = sum(verdict == "error" for verdict in found.values())
    result = score(flagged, list(scored.values()))
    return Evaluation(
        result, errors, len(poisoned) - len(found), unknown, len(poisoned) - len(scored)
    )


def _read_truth(path: Path) -> dict[str, bool | None]:
    """Whether each image is poisoned; None for a cover."""
    truth: dict[str, bool | None] = {}
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            match record:
                case {"path": str(name), "cover": True}:
                    truth[name] = None
                case {"path": str(name), "poisoned": bool(poisoned)}:
                    truth[name] = poisoned
                case _:
                    raise VbdError(
                        f"{path}, line {number}, is not a line of truth. "
                        "Give the .truth.jsonl file that vbd poison wrote."
                    )
    return truth
