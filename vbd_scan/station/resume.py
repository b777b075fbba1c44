"""What an interrupted scan had already judged.

The SHA-256 digests of clean files are in `.NAME.digests` beside the output, which only `--resume`
writes. An output that is damaged, in use, or of another bundle or other flags is refused.
"""

import hashlib
from collections.abc import Callable, Collection
from typing import IO, Literal, get_args

import numpy as np

from vbd_scan.errors import VbdError
from vbd_scan.outputs.formats import (
    CSV_HEADER,
    DamagedRecordError,
    Format,
    as_read,
    is_torn_opening,
    read_records,
    recognise,
)
from vbd_scan.verdict import Verdict

Outcome = Literal["clean", "poisoned", "error"]

_KEY_BYTES = 16  # too many for anyone to craft a name that passes for one already judged
_NUMBER_BYTES = 5
_ENTRY_BYTES = _KEY_BYTES + _NUMBER_BYTES + 1  # a path's key, its record's number, and c, p or e
_OUTCOMES: dict[int, Outcome] = {ord(outcome[0]): outcome for outcome in get_args(Outcome)}
_WAY_OUT = "Choose another --output, or leave out --resume to replace it."


def stamp_of(bundle_id: str, ignore: Collection[str], use_labels: bool) -> str:
    """What ends each record: the bundle, and any option that changes its verdicts."""
    stamp = f"b{bundle_id[:11]}"  # the letter keeps a spreadsheet from reading a number
    if ignore or not use_labels:
        options = repr((sorted(set(ignore)), use_labels)).encode()
        stamp += f"-{hashlib.sha256(options).hexdigest()[:6]}"
    return stamp


class Earlier:
    """The paths in a verdict file, at 23 bytes each. `end` is where its last whole record ends."""

    def __init__(self) -> None:
        self._form: Format = "text"
        self.end = 0
        self._index(bytearray())

    def read(
        self, file: IO[bytes], name: str, form: Format, stamp: str, each: Callable[[Verdict], None]
    ) -> None:
        self._form = form
        entries = bytearray()
        if _has_begun(file, name, form):
            self.end = len(CSV_HEADER) if form == "csv" else 0
            try:
                for number, record in enumerate(read_records(file, form)):
                    _check_stamp(record.stamp, stamp, name)
                    verdict, self.end = record.verdict, record.end
                    entries += _key(verdict.path) + number.to_bytes(_NUMBER_BYTES)
                    entries += verdict.verdict[0].encode()
                    each(verdict)
            except DamagedRecordError as error:
                raise VbdError(f"{name} cannot be resumed: {error}. {_WAY_OUT}") from error
        self._index(entries)

    def __len__(self) -> int:
        return len(self._claimed)

    def outcomes(self, path: str) -> list[Outcome]:
        """What the file's lines say of `path`, oldest first."""
        return [self._outcome(index) for index in self._lines(path)]

    def claim(self, path: str, outcome: Outcome) -> bool:
        """Whether the last line of `path` says `outcome`, and will stay its last.

        It is true at most once for each line, since archives repeat names.
        """
        lines = self._lines(path)
        free = self._claimed.find(0, lines.start, lines.stop)
        stands = free >= 0 and self._outcome(lines[-1]) == outcome
        for index in [free] if stands else lines:
            self._claimed[index] = True
        return stands

    def _index(self, entries: bytearray) -> None:
        self._bytes, self._entries = entries, np.frombuffer(entries, f"S{_ENTRY_BYTES}")
        self._entries.sort()
        self._claimed = bytearray(len(self._entries))

    def _lines(self, path: str) -> range:
        if not self:
            return range(0)
        key = _key(as_read(path, self._form))
        first = last = int(self._entries.searchsorted(key))
        while self._bytes.startswith(key, last * _ENTRY_BYTES):
            last += 1
        return range(first, last)

    def _outcome(self, index: int) -> Outcome:
        return _OUTCOMES[self._bytes[(index + 1) * _ENTRY_BYTES - 1]]


def _has_begun(file: IO[bytes], name: str, form: Format) -> bool:
    start = file.read(len(CSV_HEADER))
    file.seek(0)
    if is_torn_opening(start, form):
        return False
    found = recognise(start)
    if found is None:
        raise VbdError(f"{name} is not a file of verdicts. Choose another --output.")
    if found != form:
        raise VbdError(f"{name} is in the {found} format. Resume it with --format {found}.")
    return True


def _check_stamp(found: str, wanted: str, name: str) -> None:
    if found == wanted:
        return
    if not found:
        raise VbdError(f"{name} does not say which bundle wrote it. {_WAY_OUT}")
    if found.partition("-")[0] == wanted.partition("-")[0]:
        raise VbdError(f"{name} was written with other --ignore or --no-labels options. {_WAY_OUT}")
    raise VbdError(f"{name} was written with another bundle. {_WAY_OUT}")


def _key(path: str) -> bytes:
    return hashlib.blake2b(path.encode(errors="surrogatepass"), digest_size=_KEY_BYTES).digest()
