"""Verdicts as text, JSON Lines and CSV, and back again.

Each record in a file ends with a stamp that names the bundle, so that any part of the file is
enough for `--resume` to know whose it is.

No name can act on a terminal or a spreadsheet, and each can be read back. JSON Lines are escaped to
ASCII, with bytes that are not UTF-8 as surrogates. In text, a name that is unprintable or starts
with a quote is a JSON string. So it is in CSV, but for tabs and newlines; and what starts like a
formula gets `./` in front of a path, and `'` in front of other text.
"""

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from json.encoder import encode_basestring_ascii
from typing import IO, Any, Literal

from vbd_scan.errors import VbdError
from vbd_scan.verdict import Verdict

Format = Literal["text", "jsonl", "csv"]

COLUMNS = (*(field.name for field in fields(Verdict)), "bundle")
CSV_HEADER = (",".join(COLUMNS) + "\n").encode()
MAX_RECORD_BYTES = 2**22  # far past the longest name that an archive can hold, once escaped

_VERDICTS = ("clean", "poisoned", "error")
_OPENINGS: dict[Format, tuple[bytes, ...]] = {
    "jsonl": (b'{"path": "',),
    "csv": (CSV_HEADER,),
    "text": tuple(f"{verdict}\t".encode() for verdict in _VERDICTS),
}
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\n]")  # noqa: RUF001 - spreadsheets take both widths
_NEEDS_QUOTES = re.compile(r'[,;"\t\n]')
_TORN_CSV = re.compile(rb'(?:(?:"(?:[^"]|"")*+"|[^",\n]*+),)*+(?:"(?:[^"]|"")*+"?|[^",\n]*+)')


@dataclass(frozen=True, slots=True)
class Record:
    """A verdict as read from a file."""

    verdict: Verdict
    stamp: str
    end: int  # the offset just past it


class DamagedRecordError(VbdError):
    """A complete line that is no verdict."""


def render(verdicts: Iterable[Verdict], form: Format, stamp: str) -> bytes:
    """One record for each verdict, in UTF-8. Text leaves an empty `stamp` out."""
    line = {"text": _text_line, "jsonl": _json_line, "csv": _csv_line}[form]
    return "".join([line(verdict, stamp) for verdict in verdicts]).encode()


def as_read(path: str, form: Format) -> str:
    """What `path` is once written and read again: itself, or another name for the same file."""
    return "./" + path if form == "csv" and _FORMULA.match(path) else path


def format_of(path: str | os.PathLike[str]) -> Format:
    """The format that a file's name asks for."""
    by_suffix: dict[str, Format] = {".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv"}
    return by_suffix.get(os.path.splitext(path)[1].lower(), "text")


def recognise(start: bytes) -> Format | None:
    """The format of a verdict file from its first bytes."""
    for form, openings in _OPENINGS.items():
        if any(start.startswith(opening) for opening in openings):
            return form
    return None


def is_torn_opening(start: bytes, form: Format) -> bool:
    """Whether `start` is all of a file that a kill cut off within its first few bytes."""
    return any(opening != start and opening.startswith(start) for opening in _OPENINGS[form])


def read_verdicts(path: str | os.PathLike[str]) -> Iterator[Verdict]:
    """The verdicts in a file of any of the three formats."""
    with open(path, "rb") as file:
        start = file.read(len(CSV_HEADER))
        form = recognise(start)
        if form is None:
            raise VbdError(f"{path} holds no verdicts. Give a file that vbd-scan wrote.")
        file.seek(0)
        try:
            yield from (record.verdict for record in read_records(file, form))
        except DamagedRecordError as error:
            raise VbdError(f"{path}: {error}. Scan again.") from error


def read_records(file: IO[bytes], form: Format) -> Iterator[Record]:
    """Every complete record. A last one that was cut short is left out."""
    parse = {"text": _parse_text, "jsonl": _parse_json, "csv": _parse_csv}[form]
    end = len(file.readline(len(CSV_HEADER))) if form == "csv" else 0
    for number, raw in enumerate(_split(file, quoted=form == "csv"), 1):
        end += len(raw)
        try:
            verdict, stamp = parse(raw.decode()[:-1])
        except (ValueError, TypeError, KeyError, RecursionError, csv.Error) as error:
            raise DamagedRecordError(f"verdict {number} is damaged") from error
        yield Record(verdict, stamp, end)


def _split(file: IO[bytes], quoted: bool) -> Iterator[bytes]:
    """Complete records: lines, which in CSV run on while a quote is open."""
    lines: list[bytes] = []
    size = quotes = 0
    while line := file.readline(MAX_RECORD_BYTES + 1):
        lines.append(line)
        size += len(line)
        quotes += line.count(b'"') if quoted else 0
        if size > MAX_RECORD_BYTES:
            raise DamagedRecordError("a line is too long to be a verdict")
        if line.endswith(b"\n") and quotes % 2 == 0:
            yield b"".join(lines)
            lines, size, quotes = [], 0, 0
    # Only a quoted cell holds a line break. After a stray quote, whole verdicts would be dropped.
    if b"\n" in (rest := b"".join(lines)) and not _TORN_CSV.fullmatch(rest):
        raise DamagedRecordError("a quote is out of place")


def _json_line(v: Verdict, stamp: str) -> str:
    # Written out, since json.dumps would cost a tenth of the time that a small image takes.
    path = encode_basestring_ascii(v.path)
    score = "null" if v.score is None else v.score
    if v.trigger is v.target_class is v.overlay is v.reason is None:
        rest = '"trigger": null, "target_class": null, "overlay": null, "reason": null'
    else:
        rest = json.dumps({name: getattr(v, name) for name in COLUMNS[3:-1]})[1:-1]
        rest += f', "box": {list(v.box)}' if v.box else ""
    return (
        f'{{"path": {path}, "verdict": "{v.verdict}", "score": {score}, {rest}, '
        f'"bundle": "{stamp}"}}\n'
    )


def _parse_json(line: str) -> tuple[Verdict, str]:
    record = json.loads(line)
    verdict, stamp = _checked(*(record[name] for name in COLUMNS))
    if record.get("box") is None:
        return verdict, stamp
    left, top, right, bottom = map(float, record["box"])
    return verdict.with_box((left, top, right, bottom)), stamp


def _csv_line(v: Verdict, stamp: str) -> str:
    # "./" keeps a path usable and a spreadsheet from running it; "'" does that for other text.
    score = "" if v.score is None else v.score
    rest = ",,,"
    if not v.trigger is v.target_class is v.overlay is v.reason is None:
        cells = (v.trigger, "'"), (v.target_class, "'"), (v.overlay, "./"), (v.reason, "'")
        rest = ",".join(csv_cell(text or "", guard) for text, guard in cells)
    return f"{csv_cell(v.path, './')},{v.verdict},{score},{rest},{stamp}\n"


def csv_cell(text: str, guard: str) -> str:
    """`text` as one cell, with `guard` before it where a spreadsheet would run it."""
    if _FORMULA.match(text) or (guard == "'" and text.startswith("'")):
        text = guard + text
    text = _escape(text, harmless="\t\n")
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _parse_csv(line: str) -> tuple[Verdict, str]:
    if csv.field_size_limit() < MAX_RECORD_BYTES:
        csv.field_size_limit(MAX_RECORD_BYTES)
    (row,) = csv.reader([line], strict=True)
    path, verdict, score, trigger, target, overlay, reason, stamp = map(_unescape, row)
    trigger, target, reason = (text.removeprefix("'") for text in (trigger, target, reason))
    optional = (text or None for text in (trigger, target, overlay, reason))
    return _checked(path, verdict, float(score) if score else None, *optional, stamp)


_TEXT_NOTES = {"trigger": "trigger", "target_class": "class", "overlay": "overlay", "reason": "why"}


def _text_line(v: Verdict, stamp: str) -> str:
    score = "-" if v.score is None else f"{v.score:.3f}"
    line = f"{v.verdict}\t{score}\t{_escape(v.path)}"
    if not v.trigger is v.target_class is v.overlay is v.reason is None:
        for name, word in _TEXT_NOTES.items():
            if (text := getattr(v, name)) is not None:
                line += f"\t{word}: {_escape(text)}"
    return f"{line}\tbundle: {stamp}\n" if stamp else f"{line}\n"


def _parse_text(line: str) -> tuple[Verdict, str]:
    verdict, score, path, *rest = line.split("\t")
    notes = {word: _unescape(text) for word, text in (note.split(": ", 1) for note in rest)}
    optional = (notes.get(word) for word in _TEXT_NOTES.values())
    number = None if score == "-" else float(score)
    return _checked(_unescape(path), verdict, number, *optional, notes.get("bundle", ""))


def _escape(text: str, harmless: str = "") -> str:
    """`text` itself if a terminal would only show it, and otherwise as a JSON string."""
    printable = text.isprintable() or all(c.isprintable() or c in harmless for c in text)
    return text if printable and not text.startswith('"') else encode_basestring_ascii(text)


def _unescape(text: str) -> str:
    return str(json.loads(text)) if text.startswith('"') else text


def _checked(*values: Any) -> tuple[Verdict, str]:
    path, verdict, score, *optional, stamp = values
    if not (
        isinstance(path, str)
        and isinstance(stamp, str)
        and verdict in _VERDICTS
        and (score is None or (type(score) in (int, float) and 0 <= score <= 1))
        and all(text is None or isinstance(text, str) for text in optional)
    ):
        raise ValueError("not a verdict")
    return Verdict(path, verdict, score, *optional), stamp
