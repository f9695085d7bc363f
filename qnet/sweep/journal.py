"""A sweep's folder: a manifest that says which sweep it is, and a journal with a line for each point that is done.

The journal is only appended to, and the tables are made from it. A line that is incomplete or damaged does not count,
so its point runs again. Of two lines for one point, the later one holds.

Any later version of qnet may go on with a sweep. The manifest names the version that began it, and each line the one
that wrote it.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from qnet.emulation.folder import write_json
from qnet.errors import InputError, RunError
from qnet.installation import version
from qnet.model.scenario import PluginId

from .grid import Grid, Point, describe
from .measure import Row

FORMAT = 1
MANIFEST, JOURNAL = "sweep.json", "journal.jsonl"
_ELSEWHERE = "choose another folder, or delete this one"


class Journal:
    """The finished points on disk. Only each line's offset is kept in memory, so that a million points fit."""

    def __init__(self, path: Path, grid: Grid, begun_by: str) -> None:
        self.path = path
        self.version = version()
        self.versions: set[str] = set()  # of qnet, that made the points that are done
        self._grid, self._begun_by = grid, begun_by
        self._offsets: list[dict[int, int]] = [{} for _ in grid.cells]  # by cell and seed
        self.failed: set[Point] = set()
        self._end = 0

    def __len__(self) -> int:
        return sum(map(len, self._offsets))

    def is_done(self, point: Point) -> bool:
        return point.seed in self._offsets[point.cell] and point not in self.failed

    def rows(self, cell: int) -> Iterator[Row]:
        """The rows of one cell, in the order of their seeds."""
        with self.path.open("rb") as file:
            for _, offset in sorted(self._offsets[cell].items()):
                file.seek(offset)
                yield json.loads(file.readline())

    def recover(self, file: BinaryIO) -> None:
        self._file = file
        with self.path.open("rb") as lines:
            for line in lines:
                if line.endswith(b"\n"):
                    self._index(line)
        file.truncate(self._end)

    def add(self, point: Point, row: Row) -> None:
        entry = {"cell": point.cell, "seed": point.seed, "qnet": self.version, **row}
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        written = 0
        try:
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError as error:
            raise RunError(f"{self.path}: it cannot be written: {error.strerror}") from None
        self._index(line)

    def _index(self, line: bytes) -> None:
        offset, self._end = self._end, self._end + len(line)
        try:
            row = json.loads(line)
            cell, seed, ok = row["cell"], row["seed"], row["status"] == "ok"
            if cell < 0 or seed not in self._grid.cells[cell].seeds:
                return
        except (ValueError, LookupError, TypeError):
            return
        (self.failed.discard if ok else self.failed.add)(Point(cell, seed))
        self._offsets[cell][seed] = offset
        if ok:
            self.versions.add(str(row.get("qnet", self._begun_by)))  # the first release wrote it only in the manifest


@contextmanager
def open_journal(folder: Path, grid: Grid) -> Iterator[Journal]:
    """Start the sweep in this folder or go on with it, and keep any other sweep out meanwhile."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            manifest = _continued(folder, _manifest(grid))
            write_json(folder / MANIFEST, manifest)
            journal = Journal(folder / JOURNAL, grid, manifest["qnet"])
            journal.recover(stack.enter_context(journal.path.open("ab", buffering=0)))
        except BlockingIOError:
            raise InputError(f"{folder}: a sweep is running there") from None
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{folder}: cannot keep the sweep there: {cause}") from None
        yield journal


def stored_digest(folder: Path) -> str | None:
    """The digest of the grid whose sweep is in this folder, if one is."""
    try:
        return str(json.loads((folder / MANIFEST).read_bytes())["digest"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _manifest(grid: Grid) -> dict[str, Any]:
    cells = [
        {"values": cell.values, "first_seed": cell.seeds.start, "seeds": len(cell.seeds), "digest": cell.digest}
        for cell in grid.cells
    ]
    plugins = sorted({(each.kind, each.name, each.sha256) for cell in grid.cells for each in cell.plugins})
    return {
        "format": FORMAT,
        "qnet": version(),
        "name": grid.name,
        "mode": "emulate" if grid.emulate else "plan",
        "digest": grid.digest,
        "plugins": [asdict(PluginId(*each)) for each in plugins],
        "cells": json.loads(json.dumps(cells, default=str)),
    }


def _continued(folder: Path, new: dict[str, Any]) -> dict[str, Any]:
    """The manifest to store. Raises InputError if the folder holds anything but this sweep."""
    path = folder / MANIFEST
    if not path.exists():
        if other := min((file.name for file in folder.iterdir() if not file.name.startswith(".")), default=None):
            raise InputError(f"{folder}: it holds {other} and no sweep; choose a new or an empty folder")
        return new
    try:
        old = json.loads(path.read_bytes())
        if not (difference := _difference(old, new)):
            return new | {"qnet": str(old["qnet"])}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: this is not a sweep's manifest; {_ELSEWHERE}") from None
    raise InputError(f"{folder}: it holds another sweep: {difference}; {_ELSEWHERE}")


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    for key in ("format", "mode"):
        if old[key] != new[key]:
            return f"its {key} is {old[key]}, not {new[key]}"
    if len(old["cells"]) != len(new["cells"]):
        return f"its number of combinations is {len(old['cells']):,}, not {len(new['cells']):,}"
    for was, now in zip(old["cells"], new["cells"], strict=True):
        if describe(was["values"]) != describe(now["values"]):
            return f"it has {describe(was['values']) or 'no keys'} in place of {describe(now['values']) or 'no keys'}"
        if was["seeds"] > now["seeds"]:
            return f"it has {was['seeds']:,} seeds, and can go on with more but not with {now['seeds']:,}"
    for was, now in zip(old.get("plugins", ()), new["plugins"], strict=False):
        if was["name"] == now["name"] and was != now:
            return f"the code of its plug-in {now['name']!r} has changed"
    return None if old["digest"] == new["digest"] else "its scenario or topology is different, or its outside programs"
