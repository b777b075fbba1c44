"""What an interrupted scan had already judged."""

import hashlib
from collections.abc import Callable, Collection, Iterator
from typing import IO, Literal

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
_ENTRY = f"S{_KEY_BYTES + _NUMBER_BYTES + 1}"  # a path's key, its record's number, and c, p or e
_OUTCOMES: dict[bytes, Outcome] = {b"c": "clean", b"p": "poisoned", b"e": "error"}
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

    def __init__(
        self, file: IO[bytes], name: str, form: Format, stamp: str, each: Callable[[Verdict], None]
    ) -> None:
        self._form = form
        self.end = 0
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
        self._entries = np.frombuffer(entries, _ENTRY)
        self._entries.sort()
        self._claimed = bytearray(len(self._entries))

    def claim(self, path: str) -> Outcome | None:
        """The verdict that `path` has, if any. Each is given out once: archives repeat names."""
        for index, outcome in self._outcomes(path):
            if not self._claimed[index]:
                self._claimed[index] = True
                return outcome
        return None

    def latest(self, path: str) -> Outcome | None:
        """The last verdict that `path` was given, if any."""
        outcomes = [outcome for _, outcome in self._outcomes(path)]
        return outcomes[-1] if outcomes else None

    def _outcomes(self, path: str) -> Iterator[tuple[int, Outcome]]:
        key = _key(as_read(path, self._form))
        for index in range(int(self._entries.searchsorted(key)), len(self._entries)):
            entry = self._entries[index]
            if not entry.startswith(key):
                return
            yield index, _OUTCOMES[bytes(entry[-1:])]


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
