"""Faults act on the user's real process, on every clock, and nothing of it outlives a run."""

import asyncio
import json
import shlex
import signal
import subprocess

import pytest

import qnet
from tests.external.helpers import LINE, javascript, shell
from tests.helpers import by_id, eventually, is_running, live_run, run
from tests.hosts.conftest import bed  # noqa: F401
from tests.hosts.helpers import delivered, until
from tests.hosts.testbed import free_address


def with_a_child(pids):
    """A program that writes its own id and its child's to this file, each time that it starts."""
    return shell(f"sleep 600 & echo $$ $! >> {shlex.quote(str(pids))}; while read -r _; do echo {{}}; done")


def ids(pids):
    return [int(word) for word in pids.read_text().split()] if pids.exists() else []


def is_stopped(pid):
    return subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.startswith("T")


@pytest.mark.parametrize("in_process", [True, False])
def test_pause_and_kill_reach_the_program_and_its_children(tmp_path, in_process):
    pids = tmp_path / "pids"

    async def story():
        faults = ["pause node=controller at=1 duration=1", "kill node=controller at=3 duration=0.5"]
        external = {"controller": with_a_child(pids)}
        async with qnet.Emulation(LINE, faults=faults, in_process=in_process, external=external) as network:
            await network.advance(1.5)
            eventually(lambda: [*map(is_stopped, ids(pids))] == [True, True])
            await network.advance(1)
            eventually(lambda: [*map(is_stopped, ids(pids))] == [False, False])
            await network.advance(1.2)
            eventually(lambda: [*map(is_running, ids(pids))] == [False, False, True, True])

    asyncio.run(story())
    eventually(lambda: not any(map(is_running, ids(pids))))


@pytest.mark.parametrize("how", ["--in-process", "--clock=realtime"])
def test_nothing_outlives_a_killed_launcher_even_when_it_is_paused(tmp_path, how):
    pids = tmp_path / "pids"
    options = "--duration", "forever", "--fault", "pause node=A", "--external", f"A={shlex.join(with_a_child(pids))}"
    with live_run(tmp_path / "run", "star", how, *options) as launcher:
        eventually(lambda: ids(pids) and all(map(is_stopped, ids(pids))))
        launcher.send_signal(signal.SIGKILL)
    eventually(lambda: not any(map(is_running, ids(pids))))


def test_one_trace_on_both_lockstep_drivers_and_a_replay_asks_for_the_command(tmp_path):
    external, faults = {"controller": javascript()}, ["kill node=controller at=2 duration=0.5"]
    digest = run(LINE, tmp_path, faults=faults, external=external)["digest"]
    assert "controller.mjs" not in (tmp_path / "scenario.json").read_text()
    with pytest.raises(qnet.InputError, match="give --external controller=COMMAND"):
        qnet.run(tmp_path / "scenario.json")
    assert run(tmp_path / "scenario.json", in_process=False, external=external)["digest"] == digest
    assert run(tmp_path / "scenario.json", tmp_path, overwrite=True, needs_external=[])["digest"] != digest
    assert not (tmp_path / "external").exists()


def test_an_error_in_a_process_of_its_own_reads_the_same():
    with pytest.raises(qnet.RunError, match=r"^the outside controller \(sh -c 'exit 3'\) exited with status 3"):
        qnet.run(LINE, in_process=False, external={"controller": shell("exit 3")})


def test_across_hosts_the_program_is_killed_and_goes_on_from_its_folder(bed):  # noqa: F811
    address, out = free_address(), bed.folder / "run"
    for words in (
        ("node", "A"),
        ("node", "R"),
        ("node", "B"),
        ("controller", "--external", shlex.join(map(str, javascript()))),
    ):
        bed.qnet(*words, "--bus", address)
    bus = bed.bus(bed.scenario(LINE | {"duration": "forever"}), out, "--listen", address)

    async def story():
        async with qnet.attach(out) as network:
            await until(network, delivered)
            await network.inject("kill node=controller duration=0.2")
            await network.inject("cut link=A,R")
            await until(network, lambda status: by_id(status)["ab"]["status"] == "suspended")
            return await network.stop()

    summary = asyncio.run(story())
    assert (summary["violations"], summary["error"], bus.wait(40)) == ([], None, 0)
    assert summary["epoch"] > 1
    assert json.loads((out / "scenario.json").read_text())["needs_external"] == ["controller"]
