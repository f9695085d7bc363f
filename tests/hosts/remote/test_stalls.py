"""A bus that is held up is overload, and only a process that fails is silent. Signals stand in for a busy host."""

import asyncio
import json
import signal
import time
from contextlib import contextmanager

import pytest

import qnet
from qnet.report.content import content
from qnet.trace.file import TraceFile
from tests.helpers import eventually
from tests.hosts.helpers import admission_time, delivered, leader, line, logged, more_pairs, until
from tests.hosts.remote.test_rejoin import Cable
from tests.hosts.testbed import free_address, need_etcd

SHORT_STALL = 1.0  # wall seconds; twice the silence that a node allows the controller
LONG_STALL = 3.5  # longer than the bus and the other processes wait for each other


class Site:
    """Two nodes, a controller and the bus on loopback, once pairs are coming."""

    def __init__(self, bed, *options):
        address, self.out = free_address(), bed.folder / "run"
        self.processes = {name: bed.qnet("node", name, "--bus", address) for name in "AR"}
        self.processes["controller"] = bed.qnet("controller", "--bus", address)
        self.bus = self.processes["bus"] = bed.bus(bed.scenario(line("AR")), self.out, "--listen", address, *options)
        self.do(lambda network: until(network, delivered))

    def do(self, story):
        async def attached():
            async with qnet.attach(self.out) as network:
                return await story(network)

        return asyncio.run(attached())

    @contextmanager
    def stalled(self, *names):
        for name in names:
            self.processes[name].send_signal(signal.SIGSTOP)
        yield
        for name in names:
            self.processes[name].send_signal(signal.SIGCONT)

    def assert_only_overload(self):
        async def finish(network):
            await more_pairs(network, 6)
            return await network.stop()

        summary = self.do(finish)
        assert self.bus.wait(40) == 0
        assert {record.fields["what"] for record in qnet.read_trace(self.out, type="notice")} == {"started"}
        assert len(list(qnet.read_trace(self.out, type="epoch"))) == 1
        assert (logged(self.out, "lost"), len(logged(self.out, "leads"))) == ([], 1)
        assert (summary["overload"]["process"], summary["violations"]) == ("bus", [])
        advice = f"--speed {summary['overload']['suggested_speed']:g}"
        assert advice in self.bus.said()
        assert advice in content(TraceFile(self.out))["pace"]


@pytest.mark.parametrize("faults", [[], ["delay seconds=1ms"]], ids=["no fault", "a harmless fault"])
def test_a_stalled_bus_is_only_overload(bed, faults):
    site = Site(bed)
    for fault in faults:
        site.do(lambda network, fault=fault: network.inject(fault))
    with site.stalled("bus"):
        time.sleep(SHORT_STALL)
    site.assert_only_overload()


def test_the_leader_outlasts_a_bus_that_is_stalled_until_all_have_hung_up(bed):
    site = Site(bed)
    others = {name: process for name, process in site.processes.items() if name != "bus"}
    waits = {name: process.said().count("waiting") for name, process in others.items()}
    with site.stalled("bus"):
        eventually(lambda: all(process.said().count("waiting") > waits[name] for name, process in others.items()))
    site.assert_only_overload()


def test_a_stalled_run_loses_nobody(bed):
    site = Site(bed)
    before = logged(site.out, "back")
    with site.stalled("bus", "controller", "A", "R"):
        time.sleep(LONG_STALL)
    site.assert_only_overload()
    assert logged(site.out, "back") == before


def test_stop_ends_a_run_whose_bus_was_stalled_with_status_1(bed):
    site = Site(bed, "--overload", "stop")
    with site.stalled("bus"):
        time.sleep(SHORT_STALL)
    assert site.bus.wait(40) == 1
    assert "--speed" in json.loads((site.out / "summary.json").read_text())["error"]
    assert "Traceback" not in site.bus.said()


@pytest.mark.parametrize(("name", "how"), [("controller", "SIGSTOP"), ("controller", "SIGKILL"), ("R", "SIGKILL")])
def test_a_process_that_fails_after_a_stall_is_found_silent(bed, name, how):
    site = Site(bed)
    with site.stalled("bus"):
        time.sleep(SHORT_STALL)

    async def story(network):
        await more_pairs(network)
        async with asyncio.timeout(40), network.tap(type="notice") as tap:
            site.processes[name].send_signal(getattr(signal, how))
            return await anext(record async for record in tap if "silent" in record.fields["what"])

    assert site.do(story).fields["about"][0] == name


def test_a_standby_takes_over_from_a_leader_that_reaches_etcd_but_not_the_bus(bed):
    need_etcd()
    address, etcd, out = free_address(), free_address(), bed.folder / "run"
    bed.etcd("only", etcd, {"only": free_address()})
    for name in "AR":
        bed.qnet("node", name, "--bus", address)

    async def story():
        async with Cable(address) as cable:
            bed.qnet("controller", "--bus", cable.address, "--etcd", etcd, "--name", "first")
            await asyncio.to_thread(bed.bus, bed.scenario(line("AR")), out, "--listen", address)
            async with qnet.attach(out) as network:
                await until(network, delivered)
                bed.qnet("controller", "--bus", address, "--etcd", etcd, "--name", "second")
                await until(network, lambda status: len(status["controllers"]) == 2)
                cable.carries = False
                await admission_time(network)
                return leader(await network.summary())

    assert asyncio.run(story()) == "second"
