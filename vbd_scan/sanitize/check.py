"""The last look at a copy's files: none may name a sample that went, or the original's folder."""

import os
import re
from collections.abc import Collection, Iterable, Iterator

from vbd_scan.datasets.samples.index import File
from vbd_scan.datasets.sources import Source
from vbd_scan.sanitize.lists import Mentions
from vbd_scan.sanitize.origin import Origin

_LONGEST_PATH = 512  # characters before a suffix that are taken for its path
_DELIMITER = re.compile(r"""[\0-\x1f"'`<>=,;|\[{]""")
_TELLING_ID = re.compile(r"(?=[\w-]*\d)(?=[\w-]*[^\W\d]|0)[\w-]{6,}")  # no word, and no amount
_WORD = re.compile(r"[\w-]{6,}+(?!\.\w)")


class Check:
    def __init__(
        self, gone: Collection[Source], kept: Iterable[Source], mentions: Mentions, origin: Origin
    ) -> None:
        files = list(map(File.of, gone))
        self._mentions, self._origin = mentions, origin
        self._gone = {source.path for source in gone}
        self._names = {(file.stem + file.suffix).casefold() for file in files}
        suffixes = "|".join({re.escape(file.suffix) for file in files if file.suffix}) or "(?!)"
        self._suffix = re.compile(rf"(?:{suffixes})(?![A-Za-z0-9])", re.IGNORECASE)
        self._ids = {file.stem for file in files if _TELLING_ID.fullmatch(file.stem)}
        self._ids.difference_update(File.of(source).stem for source in kept if self._ids)

    def fault_of(self, source: Source, is_list: bool) -> str | None:
        """A list's rows have been told from their namesakes already."""
        before = ""
        for block in source.blocks():
            text = before + os.fsdecode(block.replace(b"\0", b"") if _is_wide(block) else block)
            before = text[-_LONGEST_PATH:]
            if (
                "\0" in text
                and self._origin.is_whole
                and self._origin.repointed(text, source) != text
            ):
                return f"it names the original's folder, {self._origin.folder}"
            for written in self._paths_in(text):
                found = self._mentions.find(written, source)
                paths = found.paths if found else ()
                if paths and (all if is_list else any)(path in self._gone for path in paths):
                    return f"it names {written}, which went"
            for name in self._ids.intersection(_WORD.findall(text) if self._ids else ()):
                return f"it names {name}, which went"
        return None

    def _paths_in(self, text: str) -> Iterator[str]:
        for found in self._suffix.finditer(text):
            path = _DELIMITER.split(text[max(0, found.start() - _LONGEST_PATH) : found.end()])[-1]
            starts = [0, *(space.end() for space in re.finditer(r"[ (:]", path))]
            # The longest that is a file's name, since a name may hold spaces.
            path = next(filter(self._mentions.is_file_name, (path[at:] for at in starts)), "")
            if re.split(r"[/\\]", path)[-1].casefold() in self._names:
                yield path.rpartition("(")[2].rpartition(" ")[2] if _has_prose(path) else path


def _has_prose(path: str) -> bool:
    """Whether it has folders, and words before the last of them that are no part of it."""
    folders, _, name = path.replace("\\", "/").rpartition("/")
    return bool(re.search(r"[ (]", folders)) and not re.search(r"[ (]", name)


def _is_wide(block: bytes) -> bool:
    """UTF-16 or UTF-32, as far as ASCII names go."""
    return not any(block[3:64:4]) or not any(block[2:64:4])
