"""Results as Markdown, beside the published figures."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from statistics import fmean

from vbd_scan.outputs import describe
from vbd_scan.text import counted
from vbd_train.lab.bench.cells import PUBLISHED_METHODS, published
from vbd_train.lab.bench.results import Result

LISTED_CLASSES = 3


def table(results: Iterable[Result]) -> str:
    """Markdown: a table for each method, with a row for each cell that was run."""
    methods: dict[str, dict[tuple[str, str, bool], list[Result]]] = defaultdict(dict)
    for result in results:
        run = result.run
        method = run.method + (f" --encoder {run.encoder}" if run.encoder else "")
        methods[method].setdefault((run.cell, run.data, run.paper_pictures), []).append(result)
    return "\n".join(_section(method, list(rows.values())) for method, rows in methods.items())


def _section(method: str, cells: Sequence[Sequence[Result]]) -> str:
    headings = ["Cell", "Seeds", "F1", *PUBLISHED_METHODS.values(), "Precision", "Recall"]
    headings += ["Flagged", "Triggers", "Worth a look", "Label warnings", "Mask IoU"]
    headings += ["Test alarms", "Test recall", "Train s", "CPU s", "Peak MB"]
    rows = [_row(runs) for runs in cells]
    compared = [runs for runs in cells if runs[0].run.cell in published()]
    if len(compared) > 1:
        f1 = _mean((fmean(run.f1 or 0 for run in runs) for runs in compared), 100, 1)
        figures = [published()[runs[0].run.cell] for runs in compared]
        means = [_mean((row[name] for row in figures), 1, 1) for name in PUBLISHED_METHODS.values()]
        rows.append([f"Mean of the {len(compared)} published cells", "", f1, *means])
    text = f"## --method {method}: {counted(len(cells), 'cell')}\n\n{_markdown(headings, rows)}\n"
    text += "Means over the seeds. F1, precision, recall and the test figures are in per cent.\n"
    if compared:
        text += (
            f"{', '.join(PUBLISHED_METHODS.values())}: F1 as published by Aseervatham, Kerzazi and "
            "Bennani (2025), over five seeds and with their own picture triggers.\n"
        )
    retrained = [
        [run.run.cell, str(run.run.seed), name, f"{x.accuracy:.1%}", f"{x.attack_success:.1%}"]
        for runs in cells
        for run in runs
        for name, x in (run.retrained or {}).items()
    ]
    if retrained:
        headings = ["Cell", "Seed", "Trained on", "Test accuracy", "Planted trigger's success"]
        text += f"\n{_markdown(headings, retrained)}"
    return text


def _row(runs: Sequence[Result]) -> list[str]:
    first = runs[0].run
    figures = published().get(first.cell, {})
    return [
        first.cell + " (paper's picture)" * first.paper_pictures,
        str(len(runs)),
        _mean((run.f1 for run in runs), 100, 1),
        *(_mean([figures.get(name)], 1, 1) for name in PUBLISHED_METHODS.values()),
        _mean((run.precision for run in runs), 100, 1),
        _mean((run.recall for run in runs), 100, 1),
        _mean((run.flagged for run in runs), 1, 0),
        _mean((run.triggers for run in runs), 1, 1).removesuffix(".0"),
        _classes((run.worth_a_look, run.target) for run in runs),
        _classes((run.label_warnings, run.target) for run in runs),
        _mean((run.mask_iou for run in runs), 1, 2),
        _mean((run.test_false_alarms for run in runs), 100, 2),
        _mean((run.test_recall for run in runs), 100, 1),
        _mean((run.train_seconds for run in runs), 1, 0),
        _mean((run.train_cpu_seconds for run in runs), 1, 0),
        _mean((run.peak_megabytes for run in runs), 1, 0),
    ]


def _classes(runs: Iterable[tuple[Sequence[str], str | None]]) -> str:
    """The classes that any seed names, with `target` for the one that was tampered with."""
    names = {"target" if name == target else name for named, target in runs for name in named}
    return describe.some(sorted(names), LISTED_CLASSES)


def _mean(values: Iterable[float | None], scale: float, decimals: int) -> str:
    known = [value for value in values if value is not None]
    return f"{scale * fmean(known):.{decimals}f}" if known else ""


def _markdown(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it also reads as plain text. A column with nothing in it is left out."""
    columns = [column for column in zip_longest(headings, *rows, fillvalue="") if any(column[1:])]
    lines = [list(line) for line in zip(*columns, strict=True)]
    widths = [max(3, *map(len, column)) for column in columns]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    padded = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in padded)
