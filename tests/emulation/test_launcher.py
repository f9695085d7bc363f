"""A run names what fails, and leaves nothing behind however it ends."""

import asyncio
import json
import os
import signal
from pathlib import Path

import pytest

import qnet
from tests.helpers import cli, environment, eventually, is_running, live_run


def traces_of(folder):
    """Its processes, and its private folder."""
    pids = eventually(
        lambda: (folder / "processes.json").exists() and json.loads((folder / "processes.json").read_text())
    )
    return pids, Path(json.loads((folder / "live.json").read_text())["private"])


def assert_gone(pids, private):
    eventually(lambda: not private.exists() and not any(map(is_running, pids.values())))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_nothing_outlives_the_launcher(tmp_path, number):
    with live_run(tmp_path, "star", "--duration", "forever", "--fault", "pause node=A") as launcher:
        pids, private = traces_of(tmp_path)
        assert private.stat().st_mode & 0o777 == 0o700
        launcher.send_signal(number)
        output, errors = launcher.communicate(timeout=60)
        assert_gone(pids, private)
    assert "Traceback" not in errors
    error = json.loads((tmp_path / "summary.json").read_text())["error"]
    if number == signal.SIGKILL:
        assert error.endswith("s, because its launcher was killed")
    else:
        assert error is None
        assert launcher.returncode == 128 + number
        assert json.loads(output)["violations"] == []


def test_nothing_outlives_an_exception(tmp_path):
    seen = []

    async def crash():
        async with qnet.Emulation("star", out=tmp_path):
            seen.extend(traces_of(tmp_path))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        asyncio.run(crash())
    pids, private = seen
    assert not private.exists()
    assert not any(map(is_running, pids.values()))


def test_a_dead_bus_ends_the_run_with_a_readable_trace(tmp_path):
    with live_run(tmp_path, "demo", "--duration", "forever") as launcher:
        pids, private = traces_of(tmp_path)
        eventually(lambda: any(qnet.read_trace(tmp_path, type="register")))
        os.kill(pids["bus"], signal.SIGKILL)
        _, errors = launcher.communicate(timeout=60)
    assert launcher.returncode == 1
    assert "the bus has died" in errors
    assert "Traceback" not in errors
    assert "the bus has died" in json.loads((tmp_path / "summary.json").read_text())["error"]
    assert_gone(pids, private)


def test_a_process_that_fails_to_start_is_named(tmp_path):
    (tmp_path / "sqlite3.py").write_text("raise ImportError('no SQLite here')")  # only the controller imports it
    done = cli("run", "star", "--out", tmp_path / "run", env=environment(PYTHONPATH=str(tmp_path)))
    assert done.returncode == 1
    assert "controller failed to start: no SQLite here" in done.stderr
    assert "Traceback" not in done.stderr


def test_kill_is_a_real_sigkill_and_a_new_process(tmp_path):
    def pids():
        return json.loads((tmp_path / "processes.json").read_text())

    async def scenario():
        async with qnet.Emulation("star", out=tmp_path) as network:
            before = eventually(lambda: (tmp_path / "processes.json").exists() and pids())
            await network.inject("kill node=R1 duration=2")
            await network.advance(1)
            eventually(lambda: "R1" not in pids())
            assert not is_running(before["R1"])
            await network.advance(2)
            assert eventually(lambda: pids().get("R1")) != before["R1"]

            os.kill(before["A"], signal.SIGKILL)  # from outside, it is a fault like any other
            await network.advance(2)
            assert [(fault["spec"], fault["state"]) for fault in await network.faults()][1] == ("kill node=A", "active")

    asyncio.run(scenario())


def test_two_runs_side_by_side(tmp_path):
    async def one(name, seed):
        async with qnet.Emulation("demo", seed=seed, duration=3, out=tmp_path / name) as network:
            await network.advance()
            return (await network.summary())["digest"]

    async def both():
        return await asyncio.gather(one("a", 1), one("b", 2))

    assert asyncio.run(both()) == [qnet.run("demo", seed=seed, duration=3)["digest"] for seed in (1, 2)]


def test_the_next_run_clears_away_what_a_killed_in_process_run_left(tmp_path):
    with live_run(tmp_path, "star", "--in-process", "--duration", "forever") as launcher:
        private = Path(json.loads((tmp_path / "live.json").read_text())["private"])
        eventually((private / "live.json").exists)
        launcher.kill()
    qnet.run("demo", duration=1)
    assert not private.exists()


def test_an_earlier_run_is_only_replaced_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first = qnet.run("demo", duration=2, out=tmp_path)
    with pytest.raises(qnet.InputError, match="earlier run"):
        qnet.run("demo", duration=3, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == first
    assert qnet.run("demo", duration=3, out=tmp_path, overwrite=True)["emulated_seconds"] == 3
    assert (tmp_path / "notes.txt").read_text() == "mine"
