"""The log of a process that an operator has started: one line for each event, on standard error."""

import sys
import time
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict

from qnet.logs import Log
from qnet.text import printable


def console_log(name: str, also: Log | None = None) -> Log:
    def show(_: Any, level: str, entry: EventDict) -> str:
        event = entry.pop("event")
        if also:
            getattr(also, level)(event, **entry)
        details = "; ".join(f"{key}: {value}" for key, value in entry.items() if value != "")
        with suppress(OSError):  # a terminal that has gone must not end the run
            print(
                printable(f"{time.strftime('%H:%M:%S')} {name} {event}  {details}".rstrip()),
                file=sys.stderr,
                flush=True,
            )
        raise structlog.DropEvent

    log: Log = structlog.wrap_logger(
        structlog.ReturnLogger(), processors=[show], wrapper_class=structlog.make_filtering_bound_logger(0)
    )
    return log
