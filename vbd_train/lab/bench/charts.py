"""Measured F1 beside the published figures, as SVG."""

import re
from collections.abc import Mapping
from html import escape
from statistics import fmean

import numpy as np

from vbd_scan.errors import VbdError
from vbd_scan.text import printable
from vbd_train.lab.bench.cells import FIELD, published, published_rows
from vbd_train.lab.bench.series import Series

MARGIN, ROW, CELL, GAP = 16, 22, 46, 22  # pixels
GRID_NAMES, FIELD_NAMES, BAR, BAR_HEIGHT, REMARKS = 270, 120, 340, 13, 330
INK, SOFT, RULE = "#1b1f27", "#59616e", "#dde1e7"
BAR_COLOURS = ("#2166ac", "#a9b2bf", "#e08214", "#8073ac")
# Red to blue, which the colour-blind can tell apart, with half of the range above 80.
SCALE = {0: (214, 96, 77), 50: (244, 165, 130), 80: (247, 247, 247), 100: (103, 169, 207)}


def grid_chart(series: Series) -> str:
    """The paper's 80 cells: a panel for each series, one for the paper, and one for the best."""
    figures = published()
    panels = _kept({key: {c: f1[c] for c in figures if c in f1} for key, f1 in series.items()})
    run = {cell for f1 in panels.values() for cell in f1}
    panels["The paper"] = {cell: methods["VBD"] for cell, methods in figures.items()}
    panels["Best published"] = {cell: max(methods.values()) for cell, methods in figures.items()}
    rows = list(dict.fromkeys(cell.rpartition(":")[0] for cell in figures))
    alphas = sorted({cell.rpartition(":")[2] for cell in figures}, key=float)
    top, width = MARGIN + 3 * ROW, len(alphas) * CELL
    parts = [_text(MARGIN, top + at * ROW, row.replace(":", ", ")) for at, row in enumerate(rows)]
    parts.append(_text(MARGIN + GRID_NAMES - 8, top - ROW, "opacity α", "end", SOFT))
    for number, (heading, f1) in enumerate(panels.items()):
        left = MARGIN + GRID_NAMES + number * (width + GAP)
        counted = [f1[cell] for cell in run if cell in f1]
        mean = f"mean F1 {fmean(counted):.1f} of {len(counted)}"
        parts.append(_text(left + width / 2, MARGIN, heading, "middle", bold=True))
        parts.append(_text(left + width / 2, MARGIN + ROW - 4, mean, "middle"))
        for column, alpha in enumerate(alphas):
            x = left + column * CELL
            parts.append(_text(x + CELL / 2, top - ROW, alpha, "middle", SOFT))
            for at, row in enumerate(rows):
                value, y = f1.get(f"{row}:{alpha}"), top + at * ROW
                if value is not None:
                    parts.append(_box(x, y, CELL - 1, ROW - 1, _colour(value)))
                parts.append(_text(x + CELL / 2, y, _figure(value), "middle"))
    bottom = top + len(rows) * ROW + 6
    credit = (
        "Published by Aseervatham, Kerzazi and Bennani (2025), as means of five seeds. "
        "The best is of their method, ABL, AGPD and SCAn."
    )
    parts.append(_text(MARGIN, bottom, credit, colour=SOFT))
    return _svg(MARGIN + GRID_NAMES + len(panels) * (width + GAP), bottom + ROW + MARGIN, parts)


def field_chart(series: Series) -> str:
    """A bar for each attack and series, and what other defences publish for that attack."""
    spelt = {_key(name): name for name in FIELD.values()} | {_key(c): n for c, n in FIELD.items()}
    bars = _kept(
        {
            key: {spelt.get(_key(n), n): v for n, v in f1.items() if n in FIELD or ":" not in n}
            for key, f1 in series.items()
        }
    )
    attacks = list(dict.fromkeys(name for f1 in bars.values() for name in f1))
    left, step = MARGIN + FIELD_NAMES, max(ROW, len(bars) * BAR_HEIGHT + 9)
    remarks, top = left + BAR + 2 * GAP + 8, MARGIN + len(bars) * ROW + 6
    parts = [_text(remarks, top - ROW - 6, "Published recall / false alarms, in %", bold=True)]
    for number, (heading, f1) in enumerate(bars.items()):
        colour, y = BAR_COLOURS[number % len(BAR_COLOURS)], MARGIN + number * ROW
        title = f"{heading}: mean F1 {fmean(f1.values()):.1f} of {len(f1)}"
        parts += [_box(left, y + 5, 12, 12, colour), _text(left + 18, y, title, bold=True)]
        for at, attack in enumerate(attacks):
            y, length = top + at * step + 5 + number * BAR_HEIGHT, BAR * f1.get(attack, 0) / 100
            parts.append(_box(left, y, length, BAR_HEIGHT - 1, colour))
            parts.append(_text(left + length + 4, y - 4, _figure(f1.get(attack))))
    others = published_rows("published-field.csv")
    for at, attack in enumerate(attacks):
        y, rows = top + at * step, [row for row in others if row["attack"] == attack]
        said = ";  ".join(f"{r['defence']} {r['recall']} / {r['false_alarms']}" for r in rows)
        parts.append(_box(MARGIN, y, remarks + REMARKS - MARGIN, 1, RULE))
        y += (step - ROW) // 2
        parts += [_text(MARGIN, y, attack), _text(remarks, y, said, colour=SOFT)]
    bottom = top + len(attacks) * step + 6
    credit = "Published figures are at their authors' own rates and settings, and not reproduced."
    parts.append(_text(MARGIN, bottom, credit, colour=SOFT))
    return _svg(remarks + REMARKS + MARGIN, bottom + ROW + MARGIN, parts)


def _kept(series: Mapping[str, dict[str, float]]) -> Series:
    if not any(series.values()):
        raise VbdError("No figure belongs in this chart. `vbd bench GROUP --list` names its cells.")
    return {heading: f1 for heading, f1 in series.items() if f1}


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9.]", "", name.lower())


def _figure(f1: float | None) -> str:
    return "–" if f1 is None else "100" if f1 == 100 else f"{min(f1, 99.9):.1f}"


def _colour(f1: float) -> str:
    channels = np.array(list(SCALE.values())).T
    return "#" + "".join(f"{round(np.interp(f1, list(SCALE), each)):02x}" for each in channels)


def _box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" fill="{colour}"/>'


def _text(
    x: float, top: float, text: str, anchor: str = "start", colour: str = INK, bold: bool = False
) -> str:
    """One line, in a row that starts at `top`."""
    style = f'text-anchor="{anchor}" fill="{colour}"' + ' font-weight="bold"' * bold
    return f'<text x="{x:g}" y="{top + 15:g}" {style}>{escape(printable(text))}</text>'


def _svg(width: int, height: int, parts: list[str]) -> str:
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    font = 'font-family="Helvetica, Arial, sans-serif" font-size="12"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>'
    return "\n".join([head, _box(0, 0, width, height, "#fff"), *parts, "</svg>\n"])
