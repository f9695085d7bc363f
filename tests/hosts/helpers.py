"""What the tests of runs across hosts share."""

import asyncio
import json
import time

import qnet
from qnet.cli import main
from tests.helpers import chain, deliveries, demand
from tests.hosts.testbed import PORT, need_etcd


def command(capsys, *arguments):
    """Run it in this process, and return its exit status, output and errors."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as exit_:
        return exit_.code, *capsys.readouterr()
    raise AssertionError("a command ends with an exit status")


def line(names, reconfiguration=0.25, rate=4.0):
    """With ideal hardware and no distillation every attempt gives a pair, so a lost one shows."""
    standing = demand(names[0], names[-1], id="standing", rate=rate)
    keys = {"hardware": "ideal", "duration": "forever", "reconfiguration": reconfiguration}
    return {"topology": chain(names), "demands": [standing], **keys}


def logged(folder, event):
    entries = map(json.loads, (folder / "logs" / "bus.jsonl").read_text().splitlines())
    return [entry for entry in entries if entry["event"] == event]


async def until(network, condition, seconds=40):
    """Return the first status that meets the condition."""
    deadline = time.monotonic() + seconds
    while not condition(status := await network.summary()):
        assert time.monotonic() < deadline, status
        await asyncio.sleep(0.04)
    return status


def delivered(status):
    return status["demands"][0]["delivered"]


def states(status, of="processes"):
    return {entry["name"]: entry["state"] for entry in status[of]}


def leader(status):
    return next((name for name, state in states(status, "controllers").items() if state == "leader"), None)


async def more_pairs(network, number=2):
    before = delivered(await network.summary())
    return await until(network, lambda status: delivered(status) >= before + number)


async def admission_time(network):
    began = time.monotonic()
    async with asyncio.timeout(40), await network.request("A", "R", fidelity=0.55, rate=0.5):
        return time.monotonic() - began


def lost_pairs(folder):
    """The standing demand's instances, from the first to the last that gave a pair, that were due and gave none."""
    ends = {}
    for row in deliveries(folder):
        if row["demand"] == "standing":
            ends.setdefault(int(row["pair"]), set()).add(row["node"])
    got = {pair for pair, nodes in ends.items() if len(nodes) == 2}
    placed = {}
    for record in qnet.read_trace(folder, type="epoch"):
        assert "standing" not in record.fields.get("removed", ())
        for flow in record.fields.get("flows", ()):
            if flow["demand"] == "standing":
                placed.setdefault(flow["epoch"], (record.fields["slot"], flow))
    due = set()
    for since, flow in placed.values():  # each replaces the one before from its slot on
        starts = {start % flow["cycle"] for _, starts in flow["instances"] for start in starts}
        slots = range(max(since, flow["first_slot"], min(got)), max(got) + 1)
        due = {slot for slot in due if slot < since} | {slot for slot in slots if slot % flow["cycle"] in starts}
    assert got <= due
    return sorted(due - got)


class ThreeHosts:
    """Each has a node, a controller and an etcd member, and a clock of its own. The first also has the bus."""

    OFFSETS = (0.0, 7200.0, -0.35)

    def __init__(self, bed, **options):
        need_etcd()
        self.bed, self.hosts, self.out = bed, bed.make_hosts(3), bed.folder / "run"
        self.address, self.members, self.controllers = f"{self.hosts[0]}:{PORT}", {}, {}
        for number in range(3):
            self.start_member(number)
        scenario = bed.scenario(line("ARB", **options))
        assert bed.qnet("keys", scenario, host=self.hosts[0]).wait(60) == 0
        self.nodes = [self._join(n, "node", name, "--key", f"keys/node-{name}.key") for n, name in enumerate("ARB")]
        for name in "123":
            self.start_controller(name)
        self.bus = bed.bus(scenario, self.out, "--listen", self.address, "--keys", "keys", host=self.hosts[0])

    def start_member(self, number):
        peers, host = {f"m{n}": f"{host}:2380" for n, host in enumerate(self.hosts)}, self.hosts[number]
        self.members[number] = self.bed.etcd(f"m{number}", f"{host}:2379", peers, host)

    def start_controller(self, name):
        options = "--key", f"keys/controller-{name}.key", "--etcd", ",".join(self.hosts)
        self.controllers[name] = self._join(int(name) - 1, "controller", *options)

    def _join(self, number, *arguments):
        host, offset = self.hosts[number], self.OFFSETS[number]
        return self.bed.qnet(*arguments, "--bus", self.address, host=host, clock_offset=offset)
