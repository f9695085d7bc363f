"""A process's log: JSON Lines in the run's folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog
from structlog.typing import FilteringBoundLogger

from .text import file_name

Log = FilteringBoundLogger


def log_path(folder: Path, name: str) -> Path:
    return folder / "logs" / f"{file_name(name)[:200]}.jsonl"


@contextmanager
def open_log(folder: Path, name: str) -> Iterator[Log]:
    """It leaves structlog's global configuration to the program that uses qnet."""
    path = log_path(folder, name)
    path.parent.mkdir(exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        yield structlog.wrap_logger(
            structlog.WriteLogger(file),
            processors=[
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper(fmt="iso"),
                structlog.processors.format_exc_info,
                structlog.processors.JSONRenderer(),
            ],
            wrapper_class=structlog.make_filtering_bound_logger(0),
            process=name,
        )


def last_error(folder: Path, name: str) -> str:
    """Why a process crashed, if it could say."""
    try:
        return str(json.loads(log_path(folder, name).read_text(encoding="utf-8").splitlines()[-1])["error"])
    except (OSError, ValueError, LookupError):
        return ""
