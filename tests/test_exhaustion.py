"""The machine runs out of disk, files or memory: one line, the right status, and what was recorded opens."""

import asyncio
import json
import os
import signal
import subprocess
from unittest.mock import Mock

import pytest

import qnet
from qnet.cli import main
from qnet.wire import sockets
from qnet.wire.codec import decode
from qnet.wire.frames import Output
from tests.helpers import QNET, eventually
from tests.hosts.helpers import line
from tests.hosts.testbed import Bed, free_address, need


def shell(folder, before, *arguments, **environment):
    """Run qnet after some shell words, and return its status and the lines of its errors."""
    command = ["sh", "-c", f'{before}; exec "$@"', "sh", *QNET, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, env=os.environ | environment, timeout=100)
    return done.returncode, done.stderr.decode("latin-1").splitlines()


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", disk], capture_output=True)
    need(mounted.returncode == 0, "root, to mount a small disk")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk):
    with pytest.raises(OSError, match="No space"):
        (disk / "ballast").write_bytes(bytes(2**20))


@pytest.mark.parametrize("how", ["--in-process", "--clock=virtual"])
def test_a_run_that_fills_its_disk(small_disk, how):
    (small_disk / "ballast").write_bytes(bytes(200_000))
    status, errors = shell(small_disk.parent, ":", "run", how, "--duration", "forever", "--out", small_disk / "run")
    assert (status, len(errors)) == (1, 1), errors
    assert f"{small_disk}/run" in errors[0] and "No space left on device" in errors[0]
    assert qnet.audit(small_disk / "run")["violations"] == []


def test_the_processes_of_a_bus_that_fills_its_disk_wait_for_a_new_one(small_disk, tmp_path):
    with Bed(tmp_path) as bed:
        address = free_address()
        node = bed.qnet("node", "A", "--bus", address)
        bus = bed.bus(bed.scenario(line("AR")), small_disk / "run", "--listen", address, "--wait", 0, "--speed", 10)
        eventually(lambda: "working" in node.said())
        fill(small_disk)
        assert bus.wait(40) == 1
        assert "No space left on device" in bus.said().splitlines()[-1] and "Traceback" not in bus.said()

        bus = bed.bus("scenario.json", tmp_path / "second", "--listen", address)
        eventually(lambda: "joined" in bus.said())
        bus.send_signal(signal.SIGHUP)
        assert (bus.wait(40), node.wait(40)) == (128 + signal.SIGHUP, 0)
        assert json.loads((tmp_path / "second" / "summary.json").read_text())["error"] is None


@pytest.mark.parametrize("words", [("init", "mine.toml"), ("topology", "star", "-o", "mine.gml")])
def test_a_file_that_does_not_fit_is_not_left(small_disk, words, capsys, monkeypatch):
    fill(small_disk)
    monkeypatch.chdir(small_disk)
    with pytest.raises(SystemExit, match="1"):
        main(list(words))
    assert capsys.readouterr().err == f"qnet: {words[-1]}: cannot be written: No space left on device\n"
    assert [path.name for path in small_disk.iterdir()] == ["ballast"]


@pytest.mark.parametrize("words", [("--help",), ("topology", "grid:20x20", "--json")])
def test_standard_output_is_full(tmp_path, words):
    said = ["qnet: standard output: cannot be written: No space left on device"]
    assert shell(tmp_path, "exec >/dev/full", *words) == (1, said)


@pytest.mark.parametrize("command", ["run", "bus"])
def test_too_few_open_files_are_refused_before_the_start(tmp_path, command):
    status, [error] = shell(tmp_path, "ulimit -n 64", command, "ring:50")
    assert (status, list(tmp_path.iterdir())) == (1, [])
    assert "the limit is 64 (ulimit -n)" in error


def test_a_bus_raises_a_low_soft_limit(tmp_path):
    options = "--listen", free_address(), "--wait", 0, "--duration", 0.01
    assert shell(tmp_path, "ulimit -S -n 12", "bus", "star", *options)[0] == 0


def test_memory(monkeypatch, capsys):
    monkeypatch.setattr("qnet.cli._dispatch", lambda arguments: bytes(2**60))
    with pytest.raises(SystemExit, match="1"):
        main([])
    assert capsys.readouterr().err.startswith("qnet: out of memory")


def test_a_folder_that_is_not_utf_8_and_a_terminal_that_is_latin_1(tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    (folder / "s.json").write_text(json.dumps(line("Ωб") | {"duration": 1}))
    assert shell(folder, ":", "run", "s.json", "--clock=virtual", "--out", "run", PYTHONIOENCODING="latin-1")[0] == 0
    assert qnet.audit(folder / "run")["demands"][0]["delivered"]


def test_frames_that_find_no_room_are_counted_and_reported(tmp_path, monkeypatch):
    from qnet.processes.loop import _LocalProcess

    monkeypatch.setattr(sockets, "_QUEUE", 5)

    async def story():
        address, frames, log = f"ipc://{tmp_path}/bus", asyncio.Queue(), Mock()
        process = _LocalProcess(address, "A", None, log, ())
        for _ in range(7):  # after its Hello, and before there is a bus
            process.report([], 0)
        bus = sockets.Router(address, lambda _, frame: frames.put_nowait(frame))
        for _ in range(5):
            await frames.get()
        while not log.warning.called:
            process.report([], 0)
            await asyncio.sleep(0)
        output = await frames.get()
        process.dealer.close()
        bus.close()
        return process.dealer.dropped, output

    dropped, output = asyncio.run(story())
    assert isinstance(output, Output) and dropped >= 3
    assert [decode(send.type, send.body).cause for send in output.sends] == ["queue_full"] * dropped
