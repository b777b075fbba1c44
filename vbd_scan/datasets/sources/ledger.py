"""A table of names that spills to disk, so that memory stays flat however many there are."""

import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from vbd_scan.errors import VbdError


class Ledger:
    """Maps names to numbers or bytes. The first value given for a name stands."""

    def __init__(self) -> None:
        # An empty name is a private database that moves to a temporary file past 2 MB.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("PRAGMA journal_mode = OFF")
        self._database.execute("CREATE TABLE names (name BLOB PRIMARY KEY, value) WITHOUT ROWID")
        weakref.finalize(self, self._database.close)

    def add(self, name: str, value: Any = 0) -> bool:
        """Whether `name` is new."""
        return self._write("INSERT OR IGNORE INTO names VALUES (?, ?)", self._key(name), value)

    def replace(self, name: str, value: Any) -> None:
        self._write("UPDATE names SET value = ? WHERE name = ?", value, self._key(name))

    def get(self, name: str) -> Any:
        query = "SELECT value FROM names WHERE name = ?"
        row = self._database.execute(query, (self._key(name),)).fetchone()
        return row[0] if row else None

    def gather(self, name: str, texts: Iterable[str]) -> None:
        """Add to the texts that `gathered` gives for a name."""
        joined = self._key("".join(f"{text}\0" for text in texts))
        if not self.add(name, joined):
            self.replace(name, self.get(name) + joined)

    def gathered(self, name: str) -> tuple[str, ...]:
        texts = (self.get(name) or b"").decode(errors="surrogatepass").split("\0")
        return tuple(dict.fromkeys(texts[:-1]))

    def _write(self, statement: str, *values: Any) -> bool:
        try:
            return self._database.execute(statement, values).rowcount > 0
        except sqlite3.Error as error:
            raise VbdError(f"cannot write a temporary file: {error}. Set TMPDIR.") from None

    def __iter__(self) -> Iterator[str]:
        for (name,) in self._database.execute("SELECT name FROM names"):
            yield name.decode(errors="surrogatepass")

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    @staticmethod
    def _key(name: str) -> bytes:
        return name.encode(errors="surrogatepass")
