"""A benchmark's output folder, which several processes may fill at once."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from vbd_scan.atomic import replacing
from vbd_scan.errors import VbdError
from vbd_train.lab.bench.results import FORMAT_VERSION, Result, Run
from vbd_train.lab.bench.table import table


@dataclass(frozen=True)
class _Versioned:
    format_version: int


@dataclass(frozen=True)
class Logbook:
    """Its locks are the system's, so a process that is killed holds none."""

    folder: Path

    @property
    def results_file(self) -> Path:
        return self.folder / "results.jsonl"

    @property
    def table_file(self) -> Path:
        return self.folder / "table.md"

    def results(self) -> list[Result]:
        path = self.results_file
        data = path.read_bytes() if path.exists() else b""
        try:
            for line in msgspec.json.Decoder(_Versioned).decode_lines(data):
                if line.format_version > FORMAT_VERSION:
                    raise VbdError(
                        f"{path} is format {line.format_version}; this version reads up to "
                        f"{FORMAT_VERSION}. Upgrade vbd, or choose another --out."
                    )
            return msgspec.json.Decoder(Result).decode_lines(data)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise VbdError(f"{path} is no results file ({error}). Choose another --out.") from error

    def add(self, result: Result) -> None:
        """Both files are replaced whole, so that a kill never leaves half a line."""
        with self._lock("results"):
            results = [*(old for old in self.results() if old.run != result.run), result]
            with replacing(self.results_file) as file:
                file.writelines(f"{json.dumps(asdict(each))}\n".encode() for each in results)
            with replacing(self.table_file) as file:
                file.write(table(results).encode())

    @contextmanager
    def claim(self, run: Run) -> Iterator[bool]:
        """Whether `run` is ours to make: it has no result, and no other process is making it."""
        lock = self._lock(hashlib.sha256(repr(run).encode()).hexdigest()[:16])
        try:
            lock.acquire(blocking=False)
        except Timeout:
            yield False
            return
        try:
            yield all(result.run != run for result in self.results())
        finally:
            lock.release()

    def _lock(self, name: str) -> FileLock:
        return FileLock(self.folder / ".locks" / name)
