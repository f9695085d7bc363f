"""Applications and taps on other hosts go on after an outage, and miss nothing."""

import asyncio
import socket
from collections import deque

from hypothesis import given, settings
from hypothesis import strategies as st

import qnet
from qnet.emulation.client_service import APPLICATION_TIMEOUT
from qnet.hosts.security.streams import ClientStreams
from qnet.wire import frames as f
from qnet.wire.codec import encode
from qnet.wire.stream import ReliableStream
from tests.helpers import by_id, deliveries
from tests.hosts.helpers import command, delivered, line, until
from tests.hosts.remote.test_rejoin import Cable
from tests.hosts.testbed import free_address


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["send", "receipt", "arrive", "lose"]), st.integers(0, 1))))
def test_a_stream_delivers_each_frame_once_and_in_order_whatever_is_lost(steps):
    wires, sent, got = (deque(), deque()), ([], []), ([], [])
    ends = [ReliableStream("s", wire.append) for wire in wires]
    calm = [(action, side) for _ in range(4) for side in (0, 1) for action in ("receipt", "flush")]
    for action, side in [*steps, *calm]:
        if action == "send":
            ends[side].send(frame := f.Denied(str(len(sent[side]))))
            sent[side].append(encode(frame))
        elif action == "receipt":
            ends[side].send_receipt()
        for _ in range({"arrive": 1, "lose": 1, "flush": len(wires[side])}.get(action, 0) if wires[side] else 0):
            frame = wires[side].popleft()
            if action != "lose" and (data := ends[1 - side].receive(frame)):
                got[side].append(data)
    assert got == sent
    assert [end.unconfirmed_bytes for end in ends] == [0, 0]


def test_a_stream_cannot_be_taken_over_with_another_key():
    answers = []
    streams = ClientStreams(lambda identity, frame: answers.append((identity, type(frame))))
    assert streams.receive(b"first", "alice", f.Numbered("s", 1, b"hello")) == b"hello"
    assert streams.receive(b"second", "bob", f.Numbered("s", 2, b"stop")) is None
    streams.receive(b"second", "bob", f.Receipt("s", 2, 1, True))
    streams.send(("alice", "s"), f.Over())
    assert answers == [(b"second", f.Denied), (b"first", f.Numbered)]


def test_an_application_and_its_tap_outlast_an_outage(bed):
    address, out = free_address(), bed.folder / "run"
    for words in (("node", "A"), ("node", "R"), ("controller",)):
        bed.qnet(*words, "--bus", address)
    bed.bus(bed.scenario(line("AR", rate=1)), out, "--listen", address)

    async def story():
        async with Cable(address) as cable, qnet.attach(bus=cable.address) as far, qnet.attach(out) as near:
            await until(near, delivered)
            async with far.tap() as tap:
                stream = await far.request("A", "R", fidelity=0.55, rate=4, id="far")
                pairs = [await anext(stream)]
                cable.carries = False
                injection = asyncio.create_task(far.inject("delay seconds=1ms"))
                await near.advance(APPLICATION_TIMEOUT + 1)
                cable.replace()
                await injection
                due = by_id(await near.summary())["far"]["delivered"] + 2
                pairs += [await anext(stream) for _ in range(due)]
                status = await far.summary()
                numbers = [record.seq for record in tap.take()]
            await near.stop()
            return pairs, status, numbers

    pairs, status, numbers = asyncio.run(story())
    recorded = [int(row["pair"]) for row in deliveries(out) if (row["demand"], row["node"]) == ("far", "A")]
    assert [pair.id for pair in pairs] == recorded[: len(pairs)]
    assert (by_id(status)["far"]["status"], len(status["injected"])) == ("admitted", 1)
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


def test_a_name_that_does_not_resolve(capsys, monkeypatch):
    def no_such_name(*_):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    code, _, errors = command(capsys, "status", "--bus", "lab.invalid")
    assert (code, "'lab.invalid' does not resolve" in errors) == (2, True)


def test_a_name_that_resolves_to_loopback(tmp_path, capsys, monkeypatch):
    host, port = free_address().split(":")
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (host, 0))])
    options = "--listen", f"lab.invalid:{port}", "--wait", 0, "--duration", 0.01, "--out", tmp_path
    _, _, errors = command(capsys, "bus", "star", *options)
    assert f"listening  address: {host}:{port}" in errors
    assert f"lab.invalid is {host} here, which no other host can reach" in errors
