"""`qnet watch`, and the page of `qnet run --watch`."""

import asyncio
import json as jsonlib
import math
import os
import sys
import webbrowser
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import Annotated

import typer

from qnet.errors import InputError

from .options import BusOption, JsonOption, KeyOption, print_json, until_interrupted, with_option_groups
from .streams import note

_LAST_LOOK = 1.5  # wall seconds in which an open page learns that the run has ended
_FIRST_VISIT = 60.0  # wall seconds for which the page waits for its first tab, where nobody can press Ctrl-C
_SLOW_START = 5.0  # wall seconds


@dataclass(frozen=True)
class PageOptions:
    """The options of every command that serves the page."""

    port: Annotated[
        int,
        typer.Option(metavar="N", min=0, max=65535, help="The page's port. [default: a free one]", show_default=False),
    ] = 0
    no_open: Annotated[bool, typer.Option("--no-open", help="Print the page's address, and start no browser.")] = False


@dataclass(frozen=True)
class WatchOptions(PageOptions):
    """The options of every command that starts a run, and can start its page with it."""

    watch: Annotated[bool, typer.Option("--watch", help="Also open the live page, as `qnet watch` does.")] = False

    def __post_init__(self) -> None:
        if not self.watch and (self.port or self.no_open):
            raise InputError("--port and --no-open are for the page of --watch")

    async def serve(self, until: AsyncExitStack, folder: Path, json: bool) -> None:
        """Start the page of a live run, if it is wanted. Leaving `until` waits for the page to be closed."""
        if self.watch:
            server = await until.enter_async_context(_page_process(folder, self, json))
            until.push_async_callback(_until_page_is_closed, server)


@with_option_groups
def watch(
    run: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="A live or finished run's folder. [default: the live run]")
    ] = None,
    *,
    page: PageOptions,
    bus: BusOption = None,
    key: KeyOption = None,
    json: JsonOption = False,
    with_launcher: Annotated[bool, typer.Option("--with-launcher", hidden=True)] = False,
) -> None:
    """Watch a live run in the browser and inject faults there, or play a finished run back."""
    until_interrupted(_serve(run, page, bus, key, json, with_launcher))


async def _serve(
    run: Path | None, page: PageOptions, bus: str | None, key: Path | None, json: bool, with_launcher: bool
) -> None:
    from qnet.watch.opening import open_page

    slow = asyncio.get_running_loop().call_later(_SLOW_START, note, "still waiting for the run to answer or to load")
    async with open_page(run, bus=bus, key=key, port=page.port) as (server, run_over):
        slow.cancel()
        server.expect_a_tab(math.inf if sys.stderr.isatty() else _FIRST_VISIT)
        _announce(server.url, json)
        if not page.no_open and _has_browser():
            Thread(target=_open_browser, args=(server.url_for_browser(),), daemon=True).start()
        if not with_launcher:
            await run_over
            await asyncio.Event().wait()
        # The launcher holds standard input, which thus closes when it ends in any way.
        task, loop = asyncio.current_task(), asyncio.get_running_loop()

        def stop() -> None:
            loop.remove_reader(sys.stdin)
            if task:
                task.cancel()

        loop.add_reader(sys.stdin, stop)
        with suppress(asyncio.CancelledError):
            await run_over
            await server.until_no_tab_is_open()


def _announce(url: str, json: bool) -> None:
    if json:
        print_json({"url": url})
    else:
        print(f"The page is at {url}", flush=True)


def _has_browser() -> bool:
    """Without a screen, Python would start a text browser in this terminal."""
    return sys.platform == "darwin" or any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))


def _open_browser(url: str) -> None:
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a browser's chatter is no result
    if not webbrowser.open(url):
        note("no browser could be started; open the address yourself")


@asynccontextmanager
async def _page_process(folder: Path, page: PageOptions, json: bool) -> AsyncIterator[asyncio.subprocess.Process]:
    """The page in a process of its own, so that the run never waits for it."""
    options = ["--json", "--with-launcher", f"--port={page.port}", *["--no-open"] * page.no_open]
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "qnet", "watch", *options, "--", str(folder)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,  # Ctrl-C is for the launcher
    )
    assert process.stdin and process.stdout
    try:
        if not (line := await process.stdout.readline()):
            raise InputError("the page could not be served, so the run is stopped")
        _announce(jsonlib.loads(line)["url"], json)
        yield process
    finally:
        process.stdin.close()
        await process.wait()


async def _until_page_is_closed(server: asyncio.subprocess.Process) -> None:
    """The page plays the run back until its last tab is closed. After Ctrl-C it is only told of the end."""
    task = asyncio.current_task()
    with suppress(TimeoutError):
        await asyncio.wait_for(server.wait(), _LAST_LOOK)
    if server.returncode is None and not (task and task.cancelling()):
        note("the page now plays the run back; close it when you have seen enough, or press Ctrl-C")
        await server.wait()
