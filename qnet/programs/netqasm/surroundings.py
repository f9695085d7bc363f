"""What the standard library does differently while an application's code runs: sleeping, and finding its files."""

import builtins
import io
import os
import time
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any


class Surroundings:
    """Enter it whenever the application has control. `sleep` says whether it has let that time pass.

    Applications expect to be started in their own folder, but a user's paths are relative to where qnet was started.
    So an application stays there until it names a file that only its own folder has, and from then on runs in that.
    """

    def __init__(self, folder: Path, sleep: Callable[[float], bool]) -> None:
        self._folder, self._moved, self._home = folder.absolute(), False, ""
        wall_sleep = time.sleep
        self._ours = [
            (time, "sleep", lambda seconds: None if sleep(seconds) else wall_sleep(seconds)),
            (builtins, "open", self._looking_in_folder(builtins.open, reads=_is_reading)),
            (io, "open", self._looking_in_folder(io.open, reads=_is_reading)),
            (os, "stat", self._looking_in_folder(os.stat, reads=lambda *_, **options: "dir_fd" not in options)),
        ]
        self._usual: list[Any] = []

    def __enter__(self) -> None:
        self._usual = [getattr(module, name) for module, name, _ in self._ours]
        for module, name, ours in self._ours:
            setattr(module, name, ours)
        if self._moved:
            self._move()

    def __exit__(self, *details: object) -> None:
        for (module, name, _), usual in zip(self._ours, self._usual, strict=True):
            setattr(module, name, usual)
        self._usual = []
        if self._moved:
            os.chdir(self._home)

    def _move(self) -> None:
        self._moved, self._home = True, str(Path.cwd())
        os.chdir(self._folder)

    def _looking_in_folder(self, function: Callable[..., Any], reads: Callable[..., bool]) -> Callable[..., Any]:
        @wraps(function)
        def ours(*arguments: Any, **options: Any) -> Any:
            try:
                return function(*arguments, **options)
            except FileNotFoundError as error:
                if self._moved or not self._usual or not reads(*arguments, **options) or not self._has(error.filename):
                    raise
            self._move()
            return function(*arguments, **options)

        return ours

    def _has(self, name: str | bytes) -> bool:
        return os.access(self._folder / os.fsdecode(name), os.F_OK)


def _is_reading(file: object = None, mode: str = "r", *_: object, **options: object) -> bool:
    return "r" in mode
