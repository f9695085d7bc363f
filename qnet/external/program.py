"""An outside program as a process: starting it, exchanging one line with it, and making sure that it ends.

The program leads a process group of its own, so signals also reach whatever it has started. A small shell process, the
guard, waits on a pipe from this process. If the pipe closes, as it does even after SIGKILL, the guard kills that group.
"""

import os
import select
import shlex
import signal
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import msgspec

from qnet.errors import PluginError, RunError
from qnet.plugins.calling import Plugin
from qnet.text import encodable, file_name

from .commands import External
from .values import Flaw

LONGEST_LINE = 16 * 2**20
_GUARD = 'read group; read _; kill -s KILL -- "-$group"'
_SLICE = 0.1  # wall seconds between looks at whether the program still runs
_SHOWN = 300  # characters of a line that an error quotes
_SHOWN_ERROR_LINES = 12


class ExternalError(RunError):
    """An outside program broke the protocol. The text names the program, the line and the cause."""


def transcript_path(run_folder: Path, part: str) -> Path:
    return run_folder / "logs" / f"{file_name(part)[:200]}.exchange.txt"


def signal_groups(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, number)


class Program:
    def __init__(self, part: str, external: External, run_folder: Path) -> None:
        self._command, self._timeout, self._part = external.commands[part], external.timeout, part
        self._errors = run_folder / "logs" / f"{file_name(part)[:200]}.stderr.txt"
        self._transcript = transcript_path(run_folder, part) if external.transcript else None
        self._lines, self._asked, self._unsent, self._unread = 0, b"", memoryview(b""), bytearray()
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        try:
            with self._errors.open("ab") as errors:
                self._errors_from = errors.tell()
                self._process = subprocess.Popen(
                    self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, start_new_session=True
                )
        except OSError as error:
            self._end(self._guard)
            raise ExternalError(f"{self} cannot be started: {error.strerror}") from None
        assert self._guard.stdin
        assert self._process.stdin
        assert self._process.stdout
        self.pid = self._process.pid
        self._guard.stdin.write(b"%d\n" % self.pid)
        self._input, self._output = self._process.stdin.fileno(), self._process.stdout.fileno()
        os.set_blocking(self._input, False)
        os.set_blocking(self._output, False)

    def __str__(self) -> str:
        return encodable(f"the outside {self._part} ({shlex.join(self._command)})")

    def ask(self, line: Any) -> Any:
        """Write one line of JSON, and return the program's answer, decoded."""
        self._lines += 1
        if self._lines > 1 and self._read():
            raise self._unasked()
        self._asked = msgspec.json.encode(line)
        self._unsent = memoryview(self._asked + b"\n")
        self._copy(b"> ", self._asked)
        if not self._exchange(_SLICE):
            try:  # as a plug-in's call, the wait can be interrupted with Ctrl-C
                Plugin("program", self._part, self._wait, "").call(self._wait, passing=(ExternalError,))
            except PluginError:
                raise self._error(f"had not written line {self._lines} when the run was interrupted") from None
        answer, _, self._unread = self._unread.partition(b"\n")
        self._copy(b"< ", answer)
        try:
            decoded = msgspec.json.decode(answer)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            decoded = None
        if type(decoded) is not dict:
            advice = "Standard output is for one JSON object on each line; print anything else to standard error"
            raise self.flawed(Flaw("", f"{_quoted(answer)!r} is not a JSON object. {advice}"))
        if self._unread:
            self._lines += 1
            raise self._unasked()
        return decoded

    def flawed(self, flaw: Flaw) -> ExternalError:
        """The error for something wrong in the latest answer."""
        return self._error(f"broke the protocol in line {self._lines} of its output: {flaw}")

    def close(self) -> None:
        if not self._guard.returncode:
            signal_groups([self.pid], signal.SIGKILL)
            self._end(self._guard)
            self._end(self._process)

    def _wait(self) -> None:
        waited, logged = _SLICE, self._logged()
        while waited < self._timeout:
            began = monotonic()
            if self._exchange(_SLICE):
                return
            if self._process.poll() is not None:  # something that it started may hold its output open
                raise self._ended()
            if self._logged() > logged + LONGEST_LINE:  # at this pace it could fill the disk before the timeout
                raise self._error(f"flooded its standard error, and did not write line {self._lines} of its output")
            waited += min(monotonic() - began, 2 * _SLICE)  # the time for which this process was stopped does not count
        cause = f"did not write line {self._lines} of its output within {self._timeout:g} s (--external-timeout)"
        if self._unread:
            raise self._error(f"{cause}; {_quoted(self._unread)!r} has no newline yet")
        raise self._error(f"{cause}; it must answer every line, and flush its output")

    def _logged(self) -> int:
        """The size of its standard error so far."""
        try:
            return self._errors.stat().st_size
        except OSError:
            return 0

    def _exchange(self, seconds: float) -> bool:
        """Write and read for at most this long. Return whether a whole line has come."""
        deadline = monotonic() + seconds
        while (left := deadline - monotonic()) > 0:
            with suppress(BlockingIOError):
                try:
                    self._unsent = self._unsent[os.write(self._input, self._unsent) if self._unsent else 0 :]
                except BrokenPipeError:
                    self._unsent = memoryview(b"")  # its output, or the end of that, says more
            poll = select.poll()
            poll.register(self._output, select.POLLIN)
            if self._unsent:
                poll.register(self._input, select.POLLOUT)
            if poll.poll(left * 1000) and b"\n" in self._read():
                return True
        return False

    def _read(self) -> bytes:
        try:
            data = os.read(self._output, 2**16)
        except BlockingIOError:
            return b""
        if not data:
            raise self._ended()
        self._unread += data
        if len(self._unread) > LONGEST_LINE:
            raise self.flawed(Flaw("", f"it is longer than {LONGEST_LINE // 2**20} MiB"))
        return data

    def _unasked(self) -> ExternalError:
        extra = _quoted(self._unread.partition(b"\n")[0])
        rule = "Write exactly one line for each that is read; print anything else to standard error"
        return self.flawed(Flaw("", f"{extra!r} answers nothing. {rule}"))

    def _ended(self) -> ExternalError:
        try:
            status = self._process.wait(1)
        except subprocess.TimeoutExpired:
            how = "closed its standard output"
        else:
            how = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        return self._error(f"{how} before line {self._lines} of its output")

    def _error(self, what: str) -> ExternalError:
        lines = [f"{self} {what}"]
        if self._asked:
            lines.append(f"  Its last input was: {_quoted(self._asked)}")
        with suppress(OSError), self._errors.open("rb") as errors:
            errors.seek(max(self._errors_from, errors.seek(0, os.SEEK_END) - 2**13))
            if said := [line for line in errors.read().splitlines() if line.strip()][-_SHOWN_ERROR_LINES:]:
                lines.append(encodable(f"  Its standard error, in {self._errors}, ends with:"))
                lines += (f"    {_quoted(line)}" for line in said)
        return ExternalError("\n".join(lines))

    def _copy(self, mark: bytes, line: bytes | bytearray) -> None:
        if self._transcript:
            with self._transcript.open("ab") as transcript:
                transcript.write(mark + line + b"\n")

    @staticmethod
    def _end(process: "subprocess.Popen[bytes]") -> None:
        with process:  # which closes its pipes, and waits for it
            process.kill()


def _quoted(line: bytes | bytearray) -> str:
    return line[:_SHOWN].decode(errors="replace") + "…" * (len(line) > _SHOWN)
