import json
import os
import shutil
import signal
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
import pytest

from qnet import InputError
from qnet.cli import main
from qnet.sweep import sweep
from qnet.sweep.grid import make_grid
from qnet.sweep.journal import open_journal
from qnet.sweep.local import run_locally
from qnet.sweep.running import run_grid
from tests.helpers import QNET, environment, eventually, is_running
from tests.sweep.helpers import SCENARIO, VARY, read, small, untimed


@pytest.fixture
def folder(planned, tmp_path):
    return shutil.copytree(planned.folder, tmp_path / "copy")


def test_damaged_and_half_written_lines_run_again_and_no_others(planned, folder):
    lines = (folder / "journal.jsonl").read_bytes().splitlines(keepends=True)
    kept = b"".join([*lines[:2], b"\0\xff" + lines[2][9:], *lines[3:6]])
    (folder / "journal.jsonl").write_bytes(kept + lines[6][:-1])
    assert small(folder, jobs=1).resumed == 5
    assert untimed(folder) == untimed(planned.folder)
    journal = (folder / "journal.jsonl").read_bytes()
    assert journal.startswith(kept)
    assert len([json.loads(line) for line in journal.removeprefix(kept).splitlines()]) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emulate": True}, "its mode is plan, not emulate"),
        ({"seeds": 1}, "it has 2 seeds"),
        ({"vary": VARY | {"generate.load": [2, 31]}}, "generate.load=30 in place of"),
        ({"vary": {}}, "combinations is 4, not 1"),
        ({"source": SCENARIO | {"hardware": "nv"}}, "scenario or topology is different"),
        ({"source": SCENARIO | {"seed": 2}}, "scenario or topology is different"),
    ],
)
def test_another_sweep_leaves_the_folder_as_it_is(folder, change, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=message):
        small(folder, **change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_later_version_draws_and_resumes_a_released_sweep_and_names_the_versions(tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored"
    folder, notes = shutil.copytree(stored / "sweep-1", tmp_path / "sweep"), []
    source, vary = stored / "sweep-1-source/lengths.toml", {"demands.near.rate": [0.5, 1]}
    again = partial(sweep, source, vary, emulate=True, out=folder, jobs=1, note=notes.append)
    monkeypatch.setattr("qnet.sweep.journal.version", lambda: "7.0")
    results = again(seeds=3)
    assert (results.resumed, results.failures, len(read(folder / "points.csv"))) == (4, [], 6)
    assert folder / "throughput.png" in results.figures
    assert "has points from qnet 0.1.0, and 7.0 may give other results" in "".join(notes)
    added = (folder / "journal.jsonl").read_bytes().removeprefix((stored / "sweep-1/journal.jsonl").read_bytes())
    assert [json.loads(line)["qnet"] for line in added.splitlines()] == ["7.0"] * 2

    monkeypatch.setattr("qnet.sweep.journal.version", lambda: "8.0")
    assert again(seeds=3, figures=False).resumed == 6
    assert "has points from qnet 0.1.0 and 7.0, and 8.0 may" in notes[-1]


@pytest.mark.parametrize(
    ("sample", "source", "vary"),
    [
        ("sweep-2", "stored/sweep-2-source/s.toml", {"demands.near.rate": [0.5, 1]}),
        ("sweep-app-2", "released/7cf29f8/examples/teleport", {"rounds": [1, 2]}),
    ],
)
def test_the_second_releases_sweeps_of_capacities_and_apps_resume(tmp_path, sample, source, vary):
    tests = Path(__file__).parents[1]
    folder = shutil.copytree(tests / "stored" / sample, tmp_path / "sweep")
    before = read(folder / "summary.csv")
    assert small(folder, tests / source, vary, seeds=1, capacity=sample == "sweep-2").resumed == 2
    assert [{key: row[key] for key in before[0]} for row in read(folder / "summary.csv")] == before


def test_a_folder_that_is_not_ours_to_use_is_refused(folder):
    with open_journal(folder, make_grid(SCENARIO, VARY, 2, False, print)), pytest.raises(InputError, match="running"):
        small(folder)
    manifest = folder / "sweep.json"
    with pytest.raises(InputError, match="it is a file"):
        small(manifest)
    for text, message in (('{"format": 2}', "its format is 2"), ("[1", "not a sweep's manifest")):
        manifest.write_text(text)
        with pytest.raises(InputError, match=message):
            small(folder)
    manifest.unlink()
    with pytest.raises(InputError, match="and no sweep"):
        small(folder)


def test_an_exception_fails_only_its_point_which_is_tried_again(tmp_path):
    grid = make_grid(SCENARIO, VARY, 1, False, print)
    broken = replace(grid.cells[1], document=grid.cells[1].document | {"slot": -1})
    grid = replace(grid, cells=(grid.cells[0], broken, grid.cells[2]))
    results = run_grid(grid, tmp_path, jobs=1)
    assert [row["status"] for row in read(tmp_path / "points.csv")] == ["ok", "failed", "ok"]
    assert [row["failed"] for row in results.summary] == [0, 1, 0]
    assert "slot" in results.failures[0]["error"]
    with open_journal(tmp_path, grid) as journal:
        assert [journal.is_done(point) for point in grid.points()] == [True, False, True]


def test_a_dead_worker_fails_only_its_point():
    calls = [partial(dict, n=0), partial(signal.raise_signal, signal.SIGKILL), os.getpid]
    outcomes = dict(run_locally(enumerate(calls), 1))
    assert outcomes[0] == {"n": 0}
    assert outcomes[1]["status"] == "failed"
    assert "its worker died (Killed" in outcomes[1]["error"]
    assert not is_running(outcomes[2])


@pytest.mark.parametrize(("sign", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_sweep_keeps_its_points_and_leaves_nothing_behind(tmp_path, sign, status):
    out, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    command = [*QNET, "sweep", "demo", "--emulate", "--vary", "duration=1,1e8", "--jobs", "1", "--out", str(out)]
    options = {"stderr": subprocess.PIPE, "text": True, "env": environment(TMPDIR=str(scratch))}
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            eventually(lambda: (out / "journal.jsonl").exists() and (out / "journal.jsonl").stat().st_size)
            (worker,) = psutil.Process(process.pid).children()
        finally:
            os.killpg(process.pid, sign)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert "Traceback" not in errors
    eventually(lambda: not is_running(worker.pid))
    assert not any(scratch.iterdir())
    grid = make_grid("demo", {"duration": [1, 1e8]}, 1, True, print)
    with open_journal(out, grid) as journal:
        assert [journal.is_done(point) for point in grid.points()] == [True, False]
    if sign == signal.SIGINT:
        assert "the same command goes on" in errors
        assert [row["status"] for row in read(out / "points.csv")] == ["ok"]


def test_the_command_goes_on_with_more_seeds_and_reports_a_failed_point(folder, tmp_path, capsys, monkeypatch):
    (tmp_path / "scenario.json").write_text(json.dumps(SCENARIO))
    command = ["sweep", str(tmp_path / "scenario.json"), "--out", str(folder), "--seeds=3", "--jobs=1", "--no-figures"]
    command += ["--vary=scheduler=joint,pts-edf", "--vary=generate.load=2,30"]

    def third_seeds_fail(tasks, _):
        yield from ((point, {"status": "failed", "error": "no memory"}) for point, _ in tasks)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="1"):
        patch.setattr("qnet.sweep.running.run_locally", third_seeds_fail)
        main(command)
    printed = capsys.readouterr()
    assert "pts-edf" in printed.out
    assert "scheduler=joint generate.load=2 seed=3: no memory" in printed.err
    assert "4 of 12 points failed" in printed.err

    with pytest.raises(SystemExit, match="0"):
        main([*command, "--json"])
    report = json.loads(capsys.readouterr().out)
    assert (report["points"], report["resumed"], report["failures"]) == (12, 8, [])
    assert [row["points"] for row in report["summary"]] == [3] * 4
