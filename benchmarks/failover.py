"""What failures cost a run on three hosts with three controllers and three etcd members.

    python -m benchmarks.failover [TRIALS | --tiny]      from the checkout, as root, with etcd and etcdctl installed

The hosts are network namespaces. A demand is made at the moment of each failure, and timed until it is admitted.
"""

import asyncio
import json
import shutil
import signal
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from random import Random

import qnet
from tests.hosts.helpers import ThreeHosts, admission_time, delivered, leader, logged, lost_pairs, states, until
from tests.hosts.testbed import Bed

RATE = 4.0
TINY = "--tiny" in sys.argv  # the smallest sizes, only to see that it runs


class Trials:
    """Each method breaks something, and returns the seconds until the demand is admitted once it has mended it."""

    def __init__(self, site, network):
        self.site, self.network = site, network

    async def nothing_fails(self, name):
        return await admission_time(self.network)

    async def leader_killed(self, name):
        self.site.controllers[name].kill()
        seconds = await admission_time(self.network)
        self.site.start_controller(name)
        return seconds

    async def leader_frozen(self, name):
        return await self._while_frozen(self.site.controllers[name])

    async def leader_frozen_with_etcds_leader(self, name):
        await self._move_etcd_leader(int(name) - 1)
        return await self._while_frozen(self.site.controllers[name], self.site.members[int(name) - 1])

    async def kill_fault(self, name):
        return await self._during("kill node=controller")

    async def pause_fault(self, name):
        return await self._during("pause node=controller")

    async def etcd_follower_killed(self, name):
        await self._move_etcd_leader(1)
        return await self._without_member(0)

    async def etcd_leader_killed(self, name):
        await self._move_etcd_leader(0)
        return await self._without_member(0)

    async def quorum_back_after_5_s(self, name):
        for number in (0, 1):
            self.site.members[number].kill()
        admission = asyncio.create_task(admission_time(self.network))
        await asyncio.sleep(5)
        assert not admission.done()
        for number in (0, 1):
            self.site.start_member(number)
        return await admission - 5

    async def _during(self, fault):
        await self.network.inject(fault)
        seconds = await admission_time(self.network)
        await self.network.heal()
        return seconds

    async def _while_frozen(self, *processes):
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        seconds = await admission_time(self.network)
        for process in processes:
            process.send_signal(signal.SIGCONT)
        return seconds

    async def _without_member(self, number):
        self.site.members[number].kill()
        seconds = await admission_time(self.network)
        await asyncio.sleep(4)  # longer than a lease
        self.site.start_member(number)
        return seconds

    async def _move_etcd_leader(self, number):
        for _ in range(20):
            statuses = json.loads(await self._etcdctl("endpoint", "status", "-w", "json"))
            wanted = statuses[number]["Status"]
            if wanted.get("leader") == wanted["header"]["member_id"]:
                return
            await self._etcdctl("move-leader", f"{wanted['header']['member_id']:x}")
        raise AssertionError("etcd's leader did not move")

    async def _etcdctl(self, *arguments):
        endpoints = ",".join(f"{host}:2379" for host in self.site.hosts)
        process = self.site.bed.start(["etcdctl", "--endpoints", endpoints, *arguments], self.site.hosts[0])
        await asyncio.to_thread(process.wait, 30)
        return process.said()


def all_well(status):
    standing_by = sorted(states(status, "controllers").values()) == ["leader", "standby", "standby"]
    return standing_by and delivered(status) and not any(replica["trouble"] for replica in status["controllers"])


async def measure(site, trials):
    times, changes, random = defaultdict(list), defaultdict(int), Random(1)
    async with qnet.attach(site.out) as network:
        cases = [name for name in vars(Trials) if not name.startswith("_")]
        for case in cases[1:2] if TINY else cases * trials:
            await until(network, all_well)
            await asyncio.sleep(1.5 + random.random())  # any phase of the reconfiguration period
            terms = len(logged(site.out, "leads"))
            times[case].append(await getattr(Trials(site, network), case)(leader(await network.summary())))
            changes[case] += len(logged(site.out, "leads")) - terms
        status, summary = await network.summary(), await network.stop()
    print(f"{'seconds to admission':34} median   worst  new leaders")
    for case, seconds in times.items():
        print(f"{case.replace('_', ' '):34} {statistics.median(seconds):6.2f}  {max(seconds):6.2f}  {changes[case]:11}")
    standing, nodes = summary["demands"][0], status["processes"][1:]
    print(
        f"{summary['emulated_seconds']:.0f} s; the standing demand is {standing['status']}: {standing['delivered']} "
        f"pairs, {standing['rate']:.3f}/s for {RATE:g} promised, {len(lost_pairs(site.out))} lost; "
        f"{summary['late_operations']} of {summary['operations']} operations late; "
        f"{summary['violation_count']} violations"
    )
    errors = [abs(node["host_offset"] - offset) for node, offset in zip(nodes, site.OFFSETS, strict=True)]
    round_trip = max(node["host_round_trip"] for node in nodes)
    print(
        f"at the end, clocks err by {max(errors) * 1000:.2f} ms at most, with round trips to {round_trip * 1000:.2f} ms"
    )


if __name__ == "__main__":
    if not TINY and not shutil.which("etcdctl"):
        sys.exit("this benchmark needs etcdctl, which Debian has in the package etcd-client")
    with tempfile.TemporaryDirectory() as folder, Bed(Path(folder)) as bed:
        asyncio.run(
            measure(
                ThreeHosts(bed, reconfiguration=1.0, rate=RATE), int(sys.argv[1]) if sys.argv[1:] and not TINY else 5
            )
        )
