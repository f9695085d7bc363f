"""The `qnet` command. Each subcommand is a function in a module here, imported only when it runs."""

import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qnet.errors import InputError, QnetError

# name: (module, function, summary)
COMMANDS = {
    "run": ("run", "run", "Launch an emulation; without a scenario, the demo."),
    "app": ("app", "app", "Run quantum programs on an emulated network."),
    "plan": ("plan", "plan", "Admit a scenario's demands and print the schedule."),
    "capacity": ("capacity", "capacity", "Find the most that can be promised, and what limits it."),
    "init": ("init", "init", "Write a commented scenario to start from."),
    "examples": ("examples", "examples", "Copy the manual's examples to a folder of your own."),
    "topology": ("topology", "topology", "Check, show, convert or draw a topology."),
    "status": ("live", "status", "Show a live run's demands, nodes and faults."),
    "request": ("request", "request", "Ask a live run for pairs and print them as they come."),
    "inject": ("faults", "inject", "Inject a fault into a live run."),
    "faults": ("faults", "faults", "List a live run's faults."),
    "heal": ("faults", "heal", "End faults in a live run."),
    "tap": ("tap", "tap", "Follow a live run's messages and operations."),
    "watch": ("watch", "watch", "Watch a run in the browser, and inject faults there."),
    "clock": ("live", "clock", "Pause, step or resume a live run, or change its speed."),
    "stop": ("live", "stop", "End a live run."),
    "trace": ("trace", "trace", "Filter, export, explain or audit a recorded trace."),
    "diff": ("diff", "diff", "Show how two runs' settings, results and traces differ."),
    "report": ("report", "report", "Write a run's report as one HTML page."),
    "chaos": ("chaos", "chaos", "Run a scenario under random faults and audit each run."),
    "sweep": ("sweep", "sweep", "Plan or run a scenario over a grid of parameters."),
    "paper": ("paper", "paper", "Redo the paper's evaluation."),
    "serve": ("external", "serve", "Be qnet's controller, node or device, as an outside program."),
    "check": ("external", "check", "Put your own controller, node or device through its checks."),
    "schema": ("external", "schema", "Print the protocol of outside programs as JSON Schema."),
    "bus": ("hosts", "bus", "Start the bus of a run across hosts."),
    "controller": ("hosts", "controller", "Start one controller of a run across hosts."),
    "node": ("hosts", "node", "Start one node of a run across hosts."),
    "keys": ("keys", "keys", "Make the keys of a run across hosts."),
}


def _usage() -> str:
    commands = "\n".join(f"  {name:<11} {summary}" for name, (_, _, summary) in COMMANDS.items())
    return (
        "Usage: qnet [--version] [--help] COMMAND [ARGS]...\n\n"
        "  Emulate a centrally scheduled quantum network. Start with `qnet run`.\n\n"
        f"Commands:\n{commands}\n\n`qnet COMMAND --help` lists a command's options."
    )


@contextmanager
def _until_the_pipe_closes() -> Iterator[None]:
    """A reader such as `head` has what it wanted, so that is no error."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
    elif arguments[0] == "--version":
        from qnet.installation import version

        print(f"qnet {version()}")
    elif arguments[0] in COMMANDS:
        import typer

        module, function, _ = COMMANDS[arguments[0]]
        app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
        command = getattr(importlib.import_module(f"{__name__}.{module}"), function)
        app.command(context_settings={"help_option_names": ["-h", "--help"]})(_until_the_pipe_closes()(command))
        app(arguments[1:], prog_name=f"qnet {arguments[0]}", obj=arguments[1:])
    else:
        from difflib import get_close_matches

        near = get_close_matches(arguments[0], COMMANDS, 1)
        hint = f"did you mean '{near[0]}'?" if near else "`qnet --help` lists them"
        raise InputError(f"there is no command {arguments[0]!r}; {hint}")


class _StandardOutput(io.FileIO):
    """Its errors say where they happened."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            _discard_output()
            error.filename = "standard output"
            raise


def _discard_output() -> None:
    """Or every later flush fails too, and Python complains of the one at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _prepare_streams() -> None:
    for stream in ("stdout", "stderr"):
        if getattr(sys, stream) is None:  # the shell has closed it
            setattr(sys, stream, open(os.devnull, "w"))  # noqa: PTH123, SIM115
    if (old := sys.__stdout__) and old is sys.stdout:
        buffer = io.BufferedWriter(_StandardOutput(old.fileno(), "w", closefd=False))
        by_line = bool(old.line_buffering or old.write_through)
        # What the terminal's encoding lacks is spelt out.
        sys.stdout = io.TextIOWrapper(buffer, old.encoding, "backslashreplace", line_buffering=by_line)


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done; 1 the run broke, the machine ran out, or the audit or an expectation failed; 2 bad input."""
    _prepare_streams()
    if arguments is None:  # the process is qnet's own
        # At the usual threshold, collecting takes a fifth of a short command's time.
        gc.set_threshold(100_000)
    try:
        with _until_the_pipe_closes():
            _dispatch(sys.argv[1:] if arguments is None else arguments)
        return
    except QnetError as error:
        message, status = str(error), 2 if isinstance(error, InputError) else 1
    except MemoryError:
        message, status = "out of memory; see `ulimit -v`, or try a smaller scenario", 1
    except OSError as error:
        from qnet.exhaustion import describe, is_exhaustion

        if not is_exhaustion(error):
            raise
        message, status = describe(error), 1
    from qnet.text import printable

    with suppress(OSError):
        print(*(f"qnet: {printable(line)}" for line in message.splitlines()), sep="\n", file=sys.stderr)
    sys.exit(status)
