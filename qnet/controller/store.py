"""Where the controller keeps what must outlive it."""

import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from qnet.errors import RunError


class Deposed(Exception):
    """This controller is no longer the writer. Its last write may or may not have been stored."""


class Store(Protocol):
    """Keys and values with one writer at a time. Each new writer gets a higher number, its term."""

    def open(self) -> tuple[int, dict[str, bytes]]:
        """Become the writer. Return a term higher than any before, and everything that is stored."""

    def write(self, changes: Mapping[str, bytes | None]) -> None:
        """Store all of the changes or none. None deletes a key."""

    def close(self) -> None: ...


class SqliteStore:
    def __init__(self, path: Path, *, sync: bool = True) -> None:
        """Without `sync`, a write survives the process's death but maybe not the machine's."""
        self._path, self._sync = path, sync

    def open(self) -> tuple[int, dict[str, bytes]]:
        try:
            self._database = database = sqlite3.connect(self._path)
            database.execute(f"PRAGMA synchronous = {'FULL' if self._sync else 'OFF'}")
            database.execute("PRAGMA journal_mode = WAL")
            with database:
                database.execute("CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value BLOB NOT NULL)")
                database.execute("CREATE TABLE IF NOT EXISTS terms (term INTEGER PRIMARY KEY AUTOINCREMENT)")
                term = database.execute("INSERT INTO terms DEFAULT VALUES").lastrowid or 0
            return term, dict(database.execute("SELECT key, value FROM state ORDER BY key"))
        except sqlite3.Error as error:
            raise RunError(f"{self._path}: the controller cannot open its state: {error}") from None

    def write(self, changes: Mapping[str, bytes | None]) -> None:
        try:
            with self._database as database:
                database.executemany("DELETE FROM state WHERE key = ?", [(k,) for k, v in changes.items() if v is None])
                database.executemany(
                    "REPLACE INTO state VALUES (?, ?)", [kv for kv in changes.items() if kv[1] is not None]
                )
        except sqlite3.Error as error:
            cause = "No space left on device" if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL else error
            raise RunError(f"{self._path}: the controller cannot store its state: {cause}") from None

    def close(self) -> None:
        self._database.close()
