"""The page's server: its guards, a key's rights, and what it knows of a run."""

import asyncio
import json
import pickle
import socket
from contextlib import asynccontextmanager

import aiohttp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnet
from qnet.hosts.security.keys import KeyFolder
from qnet.report.content import content
from qnet.trace.file import TraceFile
from qnet.trace.records import Filter
from qnet.watch import playback
from qnet.watch.opening import open_page
from qnet.watch.playback import Playback
from qnet.watch.search import RecordSearch
from qnet.wire.timing import NEVER, SECOND
from tests.helpers import demand, symmetric
from tests.hosts.helpers import line, more_pairs
from tests.hosts.testbed import Bed, free_address
from tests.trace.runs import command, recorded, records

CUT = {"action": "inject", "words": ["cut", "link=A,R"]}


@asynccontextmanager
async def client(folder, **options):
    """A function that asks the page's server as the page would, and the server."""
    async with open_page(folder, **options) as (server, _), aiohttp.ClientSession() as session:
        address, _, token = server.url.partition("/?token=")

        async def ask(path, action=None, headers=None, **parameters):
            method, parameters = "POST" if action else "GET", {"token": token} | parameters
            async with session.request(
                method, address + path, params=parameters, json=action, headers=headers
            ) as answer:
                return answer.status, await (answer.json() if "json" in answer.content_type else answer.text())

        yield ask, server


async def until(ask, condition):
    async with asyncio.timeout(60):
        while not condition(state := (await ask("/state"))[1]):
            await asyncio.sleep(0.02)
    return state


def test_only_the_printed_address_is_answered(tmp_path):
    async def main():
        async with (
            qnet.Emulation(line("ARB"), clock="realtime", out=tmp_path) as network,
            client(tmp_path) as (ask, server),
        ):
            port = int(server.url.split(":")[2].partition("/")[0])
            refused = [
                {"token": ""},
                {"token": "é" * 32},
                {"token": "", "ticket": "guess"},
                {"headers": {"Host": f"example.org:{port}"}},
                {"headers": {"Host": f"127.0.0.1.example.org:{port}"}},
                {"headers": {"Origin": "http://example.org"}},
                {"headers": {"Origin": "null"}},
                {"headers": {"Origin": f"http://127.0.0.1:{port + 1}"}},
            ]
            for options in refused:
                for path in ("/", "/state", "/records", "/pair", "/next", "/presence", "/missing"):
                    assert (await ask(path, **options))[0] == 403
                assert (await ask("/action", CUT, **options))[0] == 403
            assert await network.faults() == []
            assert (await ask("/action", CUT, headers={"Origin": f"http://127.0.0.1:{port}"}))[0] == 200
            assert len(await network.faults()) == 1
            assert (await ask("/", headers={"Host": "localhost:8000"}))[0] == 200  # the near end of a tunnel
            ticket = server.url_for_browser().partition("ticket=")[2]
            assert [(await ask("/", token="", ticket=ticket))[0] for _ in range(2)] == [200, 403]
            with socket.socket() as other:
                other.bind(("127.0.0.2", port))  # it would be taken if the page listened on every address

    asyncio.run(main())


def test_bad_requests_get_their_cause(tmp_path):
    async def main():
        async with qnet.Emulation(line("ARB"), clock="realtime", out=tmp_path), client(tmp_path) as (ask, _):
            for path, action, parameters, cause in [
                ("/action", {"action": "format"}, {}, "this is no action"),
                ("/action", {"action": "inject", "words": ["cut", "link=A,Z"]}, {}, "'Z'"),
                ("/action", {"action": "cancel", "demand": "standing"}, {}, "not made on this page"),
                ("/action", {"action": "clock", "change": -1}, {}, "speed"),
                ("/state", None, {"at": "nan"}, "at is a number"),
                ("/records", None, {"node": "Z"}, "no node 'Z'"),
                ("/pair", None, {"demand": "standing", "pair": "-1"}, "not a pair"),
            ]:
                status, answer = await ask(path, action, **parameters)
                assert status == 400 and cause in answer["error"]

    asyncio.run(main())


def test_what_cannot_be_served_is_said(capsys, tmp_path):
    assert "trace.qnet" in command(capsys, "watch", tmp_path)[2]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        status, _, err = command(capsys, "watch", recorded("idle"), "--port", port)
    assert (status, f"port {port}: address already in use" in err) == (2, True)
    assert "are for the page" in command(capsys, "run", "--no-open")[2]


def test_a_page_that_joins_late_has_the_whole_run(tmp_path):
    async def main():
        async with qnet.Emulation(symmetric(demand(), duration=100), in_process=True, out=tmp_path) as network:
            await network.advance(10)
            async with client(tmp_path) as (ask, _):
                await network.advance(60)
                pairs = (await network.summary())["demands"][0]["delivered"]
                assert pairs > 100
                await until(ask, lambda state: sum(n for _, n in state["views"]["overall"]["deliveredBins"]) == pairs)

    asyncio.run(main())


def test_on_a_remote_bus_the_page_has_only_its_keys_rights(tmp_path):
    keys, address = KeyFolder(tmp_path / "keys"), free_address()
    for role, name in (("node", "A"), ("node", "R"), ("controller", "1")):
        keys.add(role, name)
    for name, rights in (("viewer", ["status"]), ("tapper", ["tap"]), ("blind", ["inject"])):
        keys.add("client", name, rights)
    request = {"action": "request", "src": "A", "dst": "R", "terms": {"fidelity": "0.55", "rate": "1"}}

    def as_client(name):
        return client(None, bus=address, key=keys.path / f"client-{name}.key")

    async def main():
        async with qnet.attach(bus=address, key=keys.path / "client-viewer.key") as network:
            await more_pairs(network)
        async with as_client("tapper") as (ask, _):
            views = (await until(ask, lambda state: state["views"]["schedule"]["flows"] and state["pairs"]))["views"]
            assert views["schedule"]["flows"][0]["route"] == [0, 1]  # placed before the page joined
            assert "lacks the right 'inject'" in (await ask("/action", CUT))[1]["error"]
            assert "may not be an application at A" in (await ask("/action", request))[1]["error"]
            run = (await ask("/state"))[1]["run"]
            assert (run["phase"], run["clock"]) == ("live", None)
        async with as_client("viewer") as (ask, _):
            state = await until(ask, lambda state: "lacks the right 'tap'" in state["run"]["notice"])
            assert (state["views"]["schedule"]["flows"], (await ask("/records", at=1e6))[1]["records"]) == ([], [])
        with pytest.raises(qnet.InputError, match="lacks the right 'status'"):
            async with as_client("blind"):
                pass

    with Bed(tmp_path) as bed:
        for arguments in (("node", "A", "--key", "keys/node-A.key"), ("node", "R", "--key", "keys/node-R.key")):
            bed.qnet(*arguments, "--bus", address)
        bed.qnet("controller", "--key", "keys/controller-1.key", "--state", "state.sqlite", "--bus", address)
        bed.bus(bed.scenario(line("AR")), tmp_path / "run", "--listen", address, "--keys", keys.path)
        asyncio.run(main())


def shown(moment):
    return json.dumps([moment.state.views(moment.summary), moment.state.activity(0, None)], default=str)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(times=st.lists(st.floats(0, 25), min_size=2, max_size=5))
def test_a_moment_does_not_depend_on_the_way_there(times):
    async def main():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(playback, "_FEWEST_RECORDS", 500)
            scrubbed = Playback(recorded())
        for time in times:
            moment = await scrubbed.moment(time)
        assert shown(moment) == shown(await Playback(recorded()).moment(times[-1]))

    asyncio.run(main())


def test_the_end_of_a_playback_is_the_report():
    moment, report = asyncio.run(Playback(recorded()).moment(None)), content(TraceFile(recorded()))
    views = moment.state.views(moment.summary)
    assert (views["totals"], views["faults"]) == (report["totals"], report["faults"])
    for ours, theirs in zip(views["demands"], report["demands"], strict=True):
        assert {k: v for k, v in ours.items() if "Bins" not in k} == {
            k: v for k, v in theirs.items() if "Bins" not in k
        }


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sampled_from(["swap", "fault", "heartbeat"]), st.floats(0, 25), st.integers(0, 4000), st.integers(1, 30))
def test_a_search_finds_the_last_records_wherever_they_are(type, until, in_memory, count):
    raw = list(TraceFile(recorded()))
    search = RecordSearch(TraceFile(recorded()), raw[len(raw) - in_memory :] if in_memory < len(raw) else raw, NEVER)
    found = search.last(Filter(0.01, type=type), count, -1, 0, round(until * SECOND))
    assert (
        found.records == [r for r in records() if r.type == type and r.time <= round(until * SECOND) / SECOND][-count:]
    )


def test_what_the_server_keeps_does_not_grow_with_the_run(tmp_path):
    qnet.run(
        {"topology": "line:2", "hardware": "ideal", "duration": 204, "demands": [demand("N1", "N2", rate=20)]},
        out=tmp_path,
    )

    async def sizes():
        run = Playback(tmp_path)
        return [len(pickle.dumps((await run.moment(time)).state)) for time in (51, 204)]

    early, late = asyncio.run(sizes())
    assert late < 1.1 * early
