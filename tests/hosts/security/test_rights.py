"""What each key may do at a bus that waits for its processes."""

import asyncio
import json
from contextlib import closing
from types import SimpleNamespace

import pytest

import qnet
from qnet.hosts.address import Address
from qnet.hosts.security.curve import CurveClient
from qnet.hosts.security.keys import KeyFolder, read_key
from qnet.installation import version
from qnet.model import Demand, Fault
from qnet.wire import events as e
from qnet.wire import frames as f
from qnet.wire import messages as m
from qnet.wire.codec import Outbox
from tests.helpers import eventually
from tests.hosts.helpers import command, line, logged, states
from tests.hosts.testbed import Bed, free_address


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Bed(tmp_path_factory.mktemp("rights")) as bed:
        keys, address, out = KeyFolder(bed.folder / "keys"), free_address(), bed.folder / "run"
        for role, name in (("node", "A"), ("node", "R"), ("controller", "1"), ("controller", "2")):
            keys.add(role, name)
        for right in ("status", "tap", "inject"):
            keys.add("client", right, [right])
        keys.add("client", "at-A", at=["A"])
        bed.bus(bed.scenario(line("ARB")), out, "--listen", address, "--keys", keys.path, "--wait", 0)
        yield SimpleNamespace(keys=keys, address=address, out=out, key=lambda name: keys.path / f"{name}.key")


class Process:
    """A stand-in for a node or a controller, with its key."""

    def __init__(self, site, role, name):
        self._frames, self._join = asyncio.Queue(), f.Join(f.VERSION, role, name, "only", 0, "", 0, 0, 1, store="s")
        self._join.qnet = version()
        self.caller = CurveClient(
            Address.parse(site.address), read_key(site.key(f"{role}-{name}")), self._frames.put_nowait
        )
        self.close, self.mail = self.caller.close, []

    async def until(self, condition, term=0):
        self._join.term = term
        async with asyncio.timeout(40):
            while True:
                self._join.sent += 1
                self.caller.send(self._join)
                while getattr(frame := await self._frames.get(), "echo", None) != self._join.sent:
                    self.mail += getattr(frame, "deliveries", ())
                self._join.run = frame.run
                if condition(frame):
                    return frame


def test_a_node_of_another_version_is_refused(site):
    async def answer():
        frames = asyncio.Queue()
        with closing(CurveClient(Address.parse(site.address), read_key(site.key("node-A")), frames.put_nowait)) as node:
            node.send(f.Join(f.VERSION, "node", "A", "old", 0, "", 0, 0, 1))
            return await asyncio.wait_for(frames.get(), 40)

    assert f"the bus runs qnet {version()}, and this node 0.1.0" in asyncio.run(answer()).reason


def assert_logged(site, words):
    eventually(lambda: any(words in entry["reason"] for entry in logged(site.out, "refused")))


@pytest.mark.parametrize(
    ("words", "allowed", "refusal"),
    [
        (["status"], {"status", "tap"}, "may not see the status"),
        (["faults"], {"status", "tap"}, "may not see the status"),
        (["inject", "cut", "link=A,R"], {"inject"}, "may not inject faults"),
        (["heal"], {"inject"}, "may not heal faults"),
    ],
)
def test_rights_are_separate(site, capsys, words, allowed, refusal):
    for name in ("status", "tap", "inject", "at-A"):
        code, output, errors = command(capsys, *words, "--bus", site.address, "--key", site.key(f"client-{name}"))
        assert (code == 0, bool(output), refusal in errors) == (name in allowed, name in allowed, name not in allowed)
        if name not in allowed:
            assert_logged(site, f"client {name} {refusal}")


def test_tapping_stopping_and_requesting_need_their_own_rights(site):
    def attach(name):
        return qnet.attach(bus=site.address, key=site.key(f"client-{name}"))

    async def story():
        async with attach("status") as network:
            with pytest.raises(qnet.InputError, match="may not tap"):
                await anext(network.tap())
            with pytest.raises(qnet.RunError, match="may not stop the run"):
                await network.stop()
        async with (
            attach("tap") as watcher,
            watcher.tap(type="request") as requests,
            qnet.connect("A", bus=site.address, key=site.key("client-at-A")) as at_a,
        ):
            with pytest.raises(qnet.RunError, match="may not be an application at B"):
                async with attach("at-A") as network:
                    await network.request("B", "A", fidelity=0.55, rate=1)
            await at_a.request("B", fidelity=0.55, rate=1, wait=False)
            assert (await anext(requests)).receiver == "A"

    asyncio.run(story())


def test_the_commands_that_tap_and_request_take_a_key(site, capsys):
    remote = "--bus", site.address, "--key", site.key("client-status")
    assert "may not tap" in command(capsys, "tap", *remote)[2]
    assert "application at A" in command(capsys, "request", "A", "B", "--fidelity", 0.6, "--rate", 1, *remote)[2]


def test_keys_that_do_not_get_in(site, capsys, tmp_path):
    (elsewhere := KeyFolder(tmp_path)).add("client", "x", ["status"])
    revoked = site.keys.add("client", "revoked", ["status"])
    site.key("client-revoked").rename(tmp_path / "revoked.key")

    async def loses_its_key():
        async with qnet.attach(bus=site.address, key=tmp_path / "revoked.key") as network:
            await network.summary()
            site.keys.revoke(revoked)
            with pytest.raises(qnet.RunError, match="taken off the allow-list"):
                await network.advance()

    asyncio.run(loses_its_key())
    for options, said, in_the_log in [
        ([], "without a key", "it has no key"),
        (["--key", elsewhere.path / "client-x.key"], "made for another bus", "one for another bus"),
        (["--key", tmp_path / "revoked.key"], "not on the allow-list", revoked.public),
        (["--key", site.key("node-A")], "not for a client", "node A is not for a client"),
    ]:
        code, output, errors = command(capsys, "status", "--bus", site.address, *options)
        assert (code, output, said in errors) == (1, "", True), errors
        assert_logged(site, in_the_log)


@pytest.mark.parametrize(
    ("key", "words"),
    [("node-A", ["node", "R"]), ("node-A", ["controller"]), ("controller-1", ["node", "A"]), ("bus", ["node", "A"])],
)
def test_a_key_only_joins_as_its_holder(site, capsys, monkeypatch, tmp_path, key, words):
    monkeypatch.chdir(tmp_path)
    code, _, errors = command(capsys, *words, "--bus", site.address, "--key", site.key(key))
    assert code == 2
    assert ("not on the allow-list" if key == "bus" else f"the key of {key.replace('-', ' ')} is not for") in errors


def test_a_node_only_writes_its_own_events_into_the_trace(site):
    outbox = Outbox()
    for event in (
        e.Committed(99, 0, 1),
        e.FaultBegan(99, Fault("kill", node="A")),
        e.RunEnded(),
        e.StatusChanged("standing", "admitted"),
        e.StatusChanged("standing", "completed"),  # R is not one of its ends
        e.Noticed("node_silent", ("R",)),
        e.Noticed("started", ("A",)),
        m.Ping(1),
    ):
        outbox.record(event)
    outbox.send("A", m.Condition(skew=1))
    outbox.record(e.Noticed("started", ("R",)))

    async def as_node_r():
        with closing(Process(site, "node", "R")) as node:
            node.caller.send(
                f.ReliableOutput((await node.until(lambda standing: standing.life)).life, 0, outbox.take())
            )
            return await asyncio.to_thread(
                eventually, lambda: [r for r in qnet.read_trace(site.out) if r.sender == "R"]
            )

    assert [(r.fields["what"], *r.fields["about"]) for r in asyncio.run(as_node_r())] == [("started", "R")]
    assert_logged(site, "that 'epoch' is not its to send")


def test_a_standby_takes_over_from_a_paused_leader_which_is_not_heard_again(site):
    def report(life, epoch):
        outbox = Outbox()
        outbox.record(e.Committed(epoch, 0, 1))
        outbox.send("controller", m.Ping(epoch))
        return f.ReliableOutput(life, 0, outbox.take())

    async def story():
        with closing(Process(site, "controller", "1")) as old, closing(Process(site, "controller", "2")) as new:
            old_life = (await old.until(lambda standing: standing.life, term=5)).life
            async with qnet.attach(site.out) as network:
                await network.inject("pause node=controller")
                await old.until(lambda standing: standing.fault == "pause", term=5)
                new_life = (await new.until(lambda standing: standing.life, term=8)).life
                old.caller.send(report(old_life, 1))
                assert (await old.until(lambda standing: not standing.life, term=5)).term == 8
                new.caller.send(report(new_life, 2))
                await new.until(lambda _: new.mail, term=8)
                assert states(await network.summary(), "controllers") == {"1": "paused", "2": "leader"}

    asyncio.run(story())
    assert [record.fields["epoch"] for record in qnet.read_trace(site.out, type="epoch")] == [2]
    assert_logged(site, "it is deposed")


def test_the_bus_checks_a_demand_that_its_client_did_not(site):
    async def story():
        async with qnet.attach(bus=site.address, key=site.key("client-at-A")) as network:
            network._connection.post("A", m.PairRequest("x", Demand("x", "A", "nowhere", 0.6, rate=1)))
            await network.advance()

    with pytest.raises(qnet.RunError, match="no node 'nowhere'"):
        asyncio.run(story())


def test_the_summary_is_not_for_a_key_that_may_only_stop(bed, capsys):
    keys, address, out = KeyFolder(bed.folder / "keys"), free_address(), bed.folder / "run"
    keys.add("client", "x", ["inject"])
    bus = bed.bus("star", out, "--listen", address, "--keys", keys.path)
    code, output, _ = command(capsys, "stop", "--bus", address, "--key", keys.path / "client-x.key", "--json")
    assert (code, json.loads(output), bus.wait(40)) == (0, {"emulated_seconds": 0, "error": None}, 0)
