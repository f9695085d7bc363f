"""The three drivers run the same cores."""

import asyncio
import json
from contextlib import closing
from pathlib import Path

import pytest

import qnet
from qnet.emulation.live import address_in
from qnet.wire import frames
from qnet.wire.sockets import Dealer
from tests.helpers import by_id, cli, deliveries, demand, environment, run, symmetric

EVERY_FAULT = [
    {"kind": "drop", "probability": 0.1, "at": 0, "duration": 3},
    {"kind": "kill", "node": "R1", "at": 2, "duration": 1.5},
    {"kind": "pause", "node": "R3", "at": 2.5, "duration": 0.4},
    {"kind": "kill", "node": "controller", "at": 3.56, "duration": 0.7},
    {"kind": "cut", "link": ["R3", "R4"], "at": 4, "duration": 2},
    {"kind": "degrade", "link": ["A", "R1"], "fidelity": 0.97, "rate": 0.8, "at": 5, "duration": 1},
    {"kind": "partition", "nodes": ["B", "R2"], "at": 5.5, "duration": 0.3},
    {"kind": "duplicate", "probability": 0.3, "at": 1, "duration": 6},
    {"kind": "corrupt", "probability": 0.05, "at": 1, "duration": 6},
    {"kind": "delay", "seconds": 0.001, "spread": 0.02, "at": 1, "duration": 6},
    {"kind": "skew", "node": "C", "seconds": 0.04, "at": 6, "duration": 1},
]
STORMY = symmetric(
    demand(id="ab", rate=1), demand("C", "D", id="cd", rate=1), hardware="nv", duration=10, faults=EVERY_FAULT
)


def run_free(scenario, out, speed=1, **options):
    """A free-running run that the machine kept up with. One that overloads it is done again at half the speed."""
    for slowed in (speed, speed / 2, speed / 4, speed / 8):
        summary = run(scenario, out, clock="realtime", overload="continue", speed=slowed, overwrite=True, **options)
        if not summary["overloaded"]:
            return summary
    pytest.fail(f"the machine is too busy for this test: {summary['overload']}")


def test_one_seed_gives_one_trace_whatever_the_driver_and_the_hash_seed(tmp_path):
    (path := tmp_path / "stormy.json").write_text(json.dumps(STORMY))

    def digest(name, hash_seed, *options):
        done = cli("run", path, "--json", "--out", tmp_path / name, *options, env=environment(PYTHONHASHSEED=hash_seed))
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["digest"]

    here = run(STORMY)["digest"]
    assert digest("real", "3", "--speed", 10) == here
    assert digest("many", "1", "--clock", "virtual") == digest("one", "2", "--in-process") == here
    assert deliveries(tmp_path / "many") == deliveries(tmp_path / "one") != []
    assert run(STORMY, seed=2)["digest"] != here


def test_every_fault_works_on_the_free_running_clock(tmp_path):
    summary = run_free(STORMY, tmp_path, speed=2, hardware="ideal", duration=12)
    assert [fault["kind"] for fault in summary["faults"]] == [
        f["kind"] for f in sorted(EVERY_FAULT, key=lambda f: f["at"])
    ]
    assert all(fault["ended"] for fault in summary["faults"])
    assert {
        r.fields["about"][0] for r in qnet.read_trace(tmp_path, type="notice", since=3) if r.fields["what"] == "started"
    } == {"R1"}
    assert all(entry["delivered"] for entry in summary["demands"])


def test_the_free_running_clock_gives_the_pairs_of_the_virtual_clock(tmp_path):
    scenario = symmetric(demand(id="ab"), demand("C", "D", id="cd"), duration=4)
    summary = run_free(scenario, tmp_path / "real")
    run(scenario, tmp_path / "virtual")
    real, virtual = (
        {(row["demand"], row["pair"], row["node"], row["basis"], row["outcome"]) for row in deliveries(tmp_path / name)}
        for name in ("real", "virtual")
    )
    assert real <= virtual  # a busy machine may cost a pair, but changes none
    assert by_id(summary)["ab"]["delivered"] >= 2
    assert json.loads((tmp_path / "real" / "processes.json").read_text()) == {}  # none is running any more


@pytest.mark.parametrize("in_process", [True, False])
def test_a_run_changed_by_hand_leaves_a_scenario_that_repeats_it(tmp_path, in_process):
    async def by_hand():
        async with qnet.Emulation(symmetric(demand()), in_process=in_process, out=tmp_path) as network:
            await network.advance(2.3)
            cut = await network.inject("cut link=R1,R2")
            await network.inject("kill node=R4 duration=1")
            later = await network.inject("pause node=A at=15")
            await network.advance(3)
            assert [fault["state"] for fault in await network.faults()] == ["active", "ended", "scheduled"]
            await network.heal(cut)
            await network.heal(later)
            await network.advance(2)
        return await network.summary()

    summary = asyncio.run(by_hand())
    assert summary["emulated_seconds"] == 7.3
    assert run(tmp_path / "scenario.json")["digest"] == summary["digest"]


@pytest.mark.parametrize("in_process", [True, False])
def test_what_is_no_frame_is_counted_and_harms_nobody(tmp_path, in_process):
    async def with_junk():
        async with qnet.Emulation(symmetric(demand(), duration=3), in_process=in_process, out=tmp_path) as network:
            private, answers = json.loads((tmp_path / "live.json").read_text())["private"], asyncio.Queue()
            with closing(Dealer(address_in(Path(private)), answers.put_nowait)) as stranger:
                for junk in ("text", {"type": "hello"}, frames.Denied("only the bus says this")):
                    stranger.send(junk)
                stranger.send(frames.Hello(frames.VERSION))
                await answers.get()  # a connection keeps its order
            await network.advance()
        return await network.summary()

    summary = asyncio.run(with_junk())
    assert summary["discarded_messages"] == {"malformed": 3}
    assert summary["demands"] == run(symmetric(demand(), duration=3))["demands"]


def test_distributed_control_starts_no_controller():
    async def processes():
        async with qnet.Emulation(symmetric(demand(), control="distributed"), in_process=True) as network:
            await network.advance(2)
            with pytest.raises(qnet.InputError, match="there is no controller"):
                await network.inject("kill node=controller")
            return [process["name"] for process in (await network.summary())["processes"]]

    assert asyncio.run(processes()) == ["A", "B", "C", "D", "R1", "R2", "R3", "R4"]


def test_adaptive_windows_give_one_trace_as_processes_and_in_one():
    stormy = STORMY | {"provision": "adaptive", "duration": 8}
    together = run(stormy)
    assert run(stormy, clock="virtual", in_process=False)["digest"] == together["digest"]
    assert all(entry["delivered"] for entry in together["demands"])


@pytest.mark.parametrize("faults", [[], ["delay seconds=0.01 type=link"]], ids=["prompt", "delayed"])
def test_rounds_on_the_free_running_clock_follow_the_times_in_their_messages(tmp_path, faults):
    scenario = symmetric(demand(rate=5), hardware="nv", provision="adaptive", duration=3)
    run(scenario, tmp_path / "virtual", faults=faults)
    run_free(scenario, tmp_path / "real", faults=faults)
    virtual, free = (
        {(r.sender, r.fields["pair"]): r.fields["interval"] for r in qnet.read_trace(tmp_path / name, type="swap")}
        for name in ("virtual", "real")
    )
    shared = virtual.keys() & free.keys()  # a slow machine may lose a window's last rounds, or start a period late
    # Messages that the system delivers out of order can hold a swap back. But on the wall clock's times, hardly any
    # would come within a microsecond of its virtual time.
    on_time = [key for key in shared if abs(free[key][0] - virtual[key][0]) < 1000]
    assert len(on_time) >= 4
