"""A person's decisions, which overrule the verdicts: a table of `path` and `keep` or `drop`."""

import json
import os
import posixpath
import unicodedata
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from vbd_scan.datasets.column_names import from_code_page, plain
from vbd_scan.datasets.layouts.tables import TableError
from vbd_scan.datasets.layouts.tables.text import Record, encoding_of, records
from vbd_scan.datasets.sources import Source
from vbd_scan.errors import VbdError
from vbd_scan.text import counted
from vbd_scan.verdict import Verdict

_HEADER = ("path", "decision")
_DELIMITERS = ",;\t|"


class _Decision(NamedTuple):
    line: int
    path: str
    keeps: bool


class Decisions:
    """A path is as an audit wrote it, from wherever that ran, or starts from the dataset."""

    def __init__(self, file: Path, dataset: Path) -> None:
        self._file, self._name = file, os.path.basename(os.path.abspath(dataset))
        self._all, self._by_key = _read(file), dict[str, list[_Decision]]()
        self._met: dict[_Decision, str] = {}
        self._overruled = 0  # images that stay, though they were not clean
        for decision in self._all:
            for key in self._spellings(decision.path):
                self._by_key.setdefault(key, []).append(decision)

    def overruled(self, source: Source, verdict: Verdict) -> tuple[Verdict, bool]:
        """The verdict, with the reason if it was dropped by hand, and whether the image stays."""
        own = (
            source.relative.removeprefix(f"{self._name}!/")
            if source.containers
            else source.relative
        )
        keys = os.path.abspath(source.path), source.relative, own, f"{self._name}/{source.relative}"
        found = sorted({d for key in keys for d in self._by_key.get(_key(key), ())})
        if not found:
            return verdict, verdict.verdict == "clean"
        for decision in found:
            if decision.keeps != found[0].keeps:
                raise self._fault(decision, f"line {found[0].line} decides otherwise for it")
            if self._met.setdefault(decision, source.path) != source.path:
                raise self._fault(decision, "several images have that path; give more of it")
        if found[0].keeps:
            self._overruled += verdict.verdict != "clean"
            return verdict, True
        return replace(verdict, reason=verdict.reason or f"dropped by {self._file.name}"), False

    def check_known(self, unreadable: Container[str]) -> None:
        """After the scan. `unreadable` has the real paths of what was no image to examine."""
        for decision in self._all:
            if decision not in self._met:
                if os.path.abspath(decision.path) not in unreadable:
                    raise self._fault(decision, "the dataset has no such image")
                if decision.keeps:
                    raise self._fault(decision, "it cannot be read, so it cannot be kept")

    def check_kept(self, gone: Container[str]) -> None:
        for decision, path in self._met.items():
            if decision.keeps and path in gone:
                raise self._fault(decision, "another part of its sample goes; keep that too")

    def dropped(self) -> set[str]:
        return {path for decision, path in self._met.items() if not decision.keeps}

    def account(self) -> str:
        kept, dropped = counted(self._overruled, "image"), len(self.dropped())
        return f"By {self._file}: kept {kept} that had not passed, and dropped {dropped:,}."

    def _spellings(self, path: str) -> set[str]:
        found = set()
        for text in {path, from_code_page(path).strip().replace("\\", "/")}:
            parts = posixpath.normpath(text).split("/")
            starts = (at for at, part in enumerate(parts) if part in (self._name, f"{self._name}!"))
            found |= {os.path.abspath(text), *("/".join(parts[at:]) for at in (0, *starts))}
        return set(map(_key, found))

    def _fault(self, decision: _Decision, why: str) -> VbdError:
        return VbdError(f"{self._file}, line {decision.line}: {decision.path}: {why}.")


def _key(path: str) -> str:
    return unicodedata.normalize("NFC", path)


def _read(file: Path) -> list[_Decision]:
    rows, (path_at, decision_at) = _table(Source(str(file), file.name, str(file)))
    decisions = []
    for lines, cells in rows:
        path, word = (cells[at] if at < len(cells) else "" for at in (path_at, decision_at))
        if (word := plain(word).removesuffix(".")) in ("", _HEADER[1]):
            continue  # undecided, or the header again
        if word not in ("keep", "drop") or not path.strip():
            what = f"'{cells[decision_at]}' is no decision" if path.strip() else "it has no path"
            raise VbdError(f"{file}, line {lines.start}: {what}. Give a path, and keep or drop.")
        with suppress(ValueError):  # a name that cannot be printed is written as JSON
            path = json.loads(path) if path.startswith('"') else path
        decisions.append(_Decision(lines.start, path, word == "keep"))
    return decisions


def _table(source: Source) -> tuple[list[Record], list[int]]:
    """The rows under the header, and the places of its two columns."""
    encoding = encoding_of(source)
    for delimiter in _DELIMITERS:
        rows, header = records(source, encoding, delimiter), list[str]()
        with suppress(TableError):  # under another delimiter, quotes may make sense
            named = ([plain(cell) for cell in cells] for _, cells in rows)
            header = next((names for names in named if set(_HEADER) <= set(names)), [])
        if header:
            return list(rows), [header.index(name) for name in _HEADER]
    raise VbdError(f"{source.path} has no header with the columns path and decision. Add one.")
