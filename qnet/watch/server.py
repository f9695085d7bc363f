"""The page's web server.

The page asks, and the server answers from what it has gathered. It keeps nothing for a tab, so one that is slow or
closed costs nothing, and one that is reloaded gets everything anew.
"""

import asyncio
import math
import os
import shlex
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from inspect import cleandoc
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from qnet.api.filters import split_filters
from qnet.errors import InputError, QnetError, RunError
from qnet.model.demand import DEMAND_KEYS
from qnet.report.content import setup
from qnet.report.page import page
from qnet.trace.lines import details, fate_words
from qnet.trace.records import FATES, LAYERS, Filter, Record
from qnet.wire.codec import TYPES
from qnet.wire.messages import FAULT_TARGETS
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .actions import Action, Actions
from .guards import Guard
from .source import Moment, Source

_SCRIPTS = (
    "../report/programs",
    "connection",
    "notices",
    "flashes",
    "inspector",
    "demand_form",
    "tap",
    "time_bar",
    "main",
)
_FILTERS = ("node", "type", "layer", "demand", "pair", "fate")
_RECORDS_SHOWN = 200
_PRESENCE = 0.5  # wall seconds between looks at whether a tab is still open
_RELOAD = 3.0  # wall seconds that a tab may take to come back


class PageServer:
    """Serves one run. `source` changes to a playback, and `actions` to None, when a live run ends."""

    def __init__(self, source: Source, actions: Actions | None, folder: Path | None) -> None:
        """`folder` has the run's trace. A run on another host has none here."""
        self.source, self.actions, self._folder = source, actions, folder
        self._done = actions.done if actions else ()
        self.on_action: Callable[[], None] = lambda: None
        self._guard, self._address = Guard(), ""
        self._setup = setup(source.scenario) | {
            "duration": source.scenario.duration,
            "capabilities": [link.capabilities for link in source.scenario.topology.links],
            "choices": {"type": list(TYPES), "layer": LAYERS, "fate": FATES, "faultTypes": FAULT_TARGETS},
            "meanings": {name: cleandoc(cls.__doc__ or "").partition("\n\n")[0] for name, cls in TYPES.items()},
            "demandFields": _demand_fields(),
            "pairs": [],
            "firstPair": [],
        }
        self._open_until = -math.inf  # a tab counts as open until this monotonic time
        self._closing = False

    @property
    def url(self) -> str:
        return f"{self._address}/?token={self._guard.token}"

    def url_for_browser(self) -> str:
        """An address that works once, for a browser that is about to start."""
        return f"{self._address}/?ticket={self._guard.ticket()}"

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[None]:
        app = web.Application(middlewares=[self._guard.check, _answer_errors], client_max_size=2**16)
        app.on_response_prepare.append(self._guard.add_headers)
        app.router.add_get("/", self._page)
        app.router.add_get("/presence", self._presence)
        app.router.add_get("/state", _as_json(self._state))
        app.router.add_get("/records", _as_json(self._records))
        app.router.add_get("/next", _as_json(self._next))
        app.router.add_get("/pair", _as_json(self._pair))
        app.router.add_get("/programs", _as_json(lambda request: self.source.programs()))
        app.router.add_post("/action", _as_json(self._action))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2 * _PRESENCE)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, "127.0.0.1", port).start()
            except OSError as error:
                cause = os.strerror(error.errno or 0).lower()
                raise InputError(f"port {port}: {cause}; choose another, or leave --port out") from None
            self._address = f"http://127.0.0.1:{runner.addresses[0][1]}"
            yield
        finally:
            self._closing = True
            await runner.cleanup()

    def expect_a_tab(self, seconds: float) -> None:
        """A short run is over before anyone has opened its page, so the first tab is given this long to come."""
        self._open_until = time.monotonic() + seconds

    async def until_no_tab_is_open(self) -> None:
        while time.monotonic() < self._open_until:
            await asyncio.sleep(_PRESENCE)

    async def _page(self, request: web.Request) -> web.Response:
        self._open_until = time.monotonic() + _RELOAD
        moment = await self.source.moment(0)
        content = self._setup | moment.state.views(moment.summary) | {"run": self._run(moment)}
        return web.Response(text=page(content, __package__, _SCRIPTS), content_type="text/html")

    async def _presence(self, request: web.Request) -> web.StreamResponse:
        """A stream that stays open with its tab, since browsers slow down the timers of a tab in the background.

        It also tells the tab that this server is at work, while an answer takes long.
        """
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        with suppress(ConnectionError):
            while not self._closing:
                await response.write(b"data:\n\n")
                self._open_until = time.monotonic() + _RELOAD
                await asyncio.sleep(_PRESENCE)
        return response

    async def _state(self, request: web.Request) -> dict[str, Any]:
        """The views come only if the page asks for them, or the run has changed since it had them."""
        moment = await self.source.moment(_number(request, "at"))
        state, now = moment.state, moment.summary["emulated_seconds"]
        answer = {"now": now, "changes": state.changes, "run": self._run(moment)}
        answer |= state.activity(now - (_number(request, "span") or 1), request.query.get("demand"))
        if state.changes != _number(request, "changes"):
            answer["views"] = state.views(moment.summary)
        return answer

    def _run(self, moment: Moment) -> dict[str, Any]:
        return moment.run | {"ownDemands": self.actions.demands if self.actions else [], "done": list(self._done)}

    async def _records(self, request: web.Request) -> dict[str, Any]:
        """The last records up to `at`. A page that has those up to an earlier time sends it as `had`, with `after`."""
        at, topology = _number(request, "at") or 0.0, self.source.scenario.topology
        run = (await self.source.moment(at)).state.run
        typed: dict[str, Any] = {name: [text] for name in _FILTERS if (text := request.query.get(name, "").strip())}
        typed |= {name: value for name in ("since", "until") if (value := _number(request, name)) is not None}
        heartbeats = "heartbeats" in request.query or "type" in typed
        filters = split_filters(typed, topology, lambda _: run.tallies)
        selection, search = Filter(run.scenario.settings.slot, **filters, heartbeats=heartbeats), self.source.search()
        selection.check_nodes(topology)
        for number, span in run.faults.spans.items():
            selection.note_fault(number, vars(span.fault))
        after, had = _number(request, "after"), nanoseconds(_number(request, "had") or 0)
        until = min(search.known_until, nanoseconds(min(at, typed.get("until", at))))
        found = await asyncio.to_thread(
            search.last, selection, _RECORDS_SHOWN, -1 if after is None else int(after), had, until
        )
        options = [word for name in _FILTERS if name in typed for word in (f"--{name}", typed[name][0])]
        options += ["--no-heartbeats"] * (not heartbeats)
        return {
            "records": [_row(record) for record in found.records],
            "until": until / SECOND,
            "whole": search.known_until > nanoseconds(at),  # no more records will come up to `at`
            "backTo": found.back_to and found.back_to / SECOND,
            # The page adds the times of its first and last row to this one.
            "traceCommand": self._folder and shlex.join(["qnet", "trace", str(self._folder), *options]),
            "tapCommand": self.actions and self.actions.command("tap", *options),
        }

    async def _next(self, request: web.Request) -> dict[str, float]:
        """Where a step of a recording ends."""
        after, slot = nanoseconds(_number(request, "at") or 0), nanoseconds(self.source.scenario.settings.slot)
        return {"at": (await asyncio.to_thread(self.source.search().next_activity, after, slot) or NEVER) / SECOND}

    async def _pair(self, request: web.Request) -> dict[str, Any]:
        demand, pair = request.query.get("demand", ""), request.query.get("pair", "")
        if not (pair.isascii() and pair.isdigit() and len(pair) < 19):
            raise InputError(f"{pair[:40]!r} is not a pair's id")
        state, summary, _ = await self.source.moment(_number(request, "at"))
        return self.source.search().pair(state.run, demand, int(pair), summary["emulated_seconds"])

    async def _action(self, request: web.Request) -> object:
        try:
            action: Action = msgspec.json.decode(await request.read(), type=Action)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise InputError(f"this is no action: {error}") from None
        if self.actions is None:
            raise RunError("the run has ended")
        actions = self.actions
        if (await self.source.moment(None)).run["phase"] == "not answering":  # or it would happen at some later time
            raise RunError("the run does not answer")
        done = await actions.do(action)
        self.on_action()
        return done


def _demand_fields() -> list[dict[str, Any]]:
    """The fields of the form for a new demand. Those without a label of their own are folded away."""
    return [
        {
            "name": name,
            "label": key.label or ", ".join(filter(None, (name.replace("_", " ").capitalize(), key.unit))),
            "folded": not key.label,
            "help": key.plain_meaning + f" Default: {key.otherwise.replace('`', '')}." * bool(key.otherwise),
            "default": key.default,
            "choices": key.choices,
        }
        for name, key in DEMAND_KEYS.items()
        if key.flag
    ]


def _row(record: Record) -> dict[str, Any]:
    fate = fate_words(record) if record.fate else ""
    return msgspec.structs.asdict(record) | {"text": details(record), "fate": fate, "fields": _brief(record.fields)}


def _brief(fields: dict[str, Any]) -> dict[str, Any]:
    """A schedule's parts can take megabytes."""
    texts = {
        name: value if isinstance(value, str) else msgspec.json.encode(value).decode() for name, value in fields.items()
    }
    return {name: text if name == "demand" or len(text) <= 300 else f"{text[:300]}…" for name, text in texts.items()}


def _number(request: web.Request, name: str) -> float | None:
    if not (text := request.query.get(name, "").strip()):
        return None
    with suppress(ValueError):
        if abs(value := float(text)) < 1e15:
            return value
    raise InputError(f"{name} is a number, not {text[:40]!r}")


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), status=status, content_type="application/json")


def _as_json(answer: Callable[[web.Request], Awaitable[object]]) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        return _json(await answer(request))

    return handler


@web.middleware
async def _answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except QnetError as error:
        status, text = 400 if isinstance(error, InputError) else 409, str(error)
        if request.path == "/":  # a person reads this one
            return web.Response(text=f"{text[:1].upper()}{text[1:]}.", status=status)
        return _json({"error": text}, status)
