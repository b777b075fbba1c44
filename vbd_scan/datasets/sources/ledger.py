"""A table of names that spills to disk, so that memory stays flat however many there are."""

import sqlite3
import weakref

from vbd_scan.errors import VbdError


class Ledger:
    """Maps names to small numbers. The first number given for a name stands."""

    def __init__(self) -> None:
        # An empty name is a private database that moves to a temporary file past 2 MB.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("PRAGMA journal_mode = OFF")
        self._database.execute("CREATE TABLE names (name BLOB PRIMARY KEY, number) WITHOUT ROWID")
        weakref.finalize(self, self._database.close)

    def add(self, name: str, number: int = 0) -> bool:
        """Whether `name` is new."""
        try:
            row = self._key(name), number
            return (
                self._database.execute("INSERT OR IGNORE INTO names VALUES (?, ?)", row).rowcount
                > 0
            )
        except sqlite3.Error as error:
            raise VbdError(f"cannot write a temporary file: {error}. Set TMPDIR.") from None

    def replace(self, name: str, number: int) -> None:
        self._database.execute(
            "UPDATE names SET number = ? WHERE name = ?", (number, self._key(name))
        )

    def get(self, name: str) -> int | None:
        query = "SELECT number FROM names WHERE name = ?"
        row = self._database.execute(query, (self._key(name),)).fetchone()
        return int(row[0]) if row else None

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    @staticmethod
    def _key(name: str) -> bytes:
        return name.encode(errors="surrogatepass")
