import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import qnet
from qnet.cli import streams
from qnet.trace.file import TraceFile
from qnet.trace.lines import line
from tests.helpers import QNET
from tests.trace.runs import FORMULA, STYLED, command, copy_of, recorded, records, written


def lines_of(name="eventful", **filters):
    return [line(record) for record in qnet.read_trace(recorded(name), **filters)]


def test_filters_repeat_or_take_commas(capsys):
    options = "--node A,R1 --node B --type swap,deliver --since 2 --until 20 --count 25"
    status, out, err = command(capsys, "trace", recorded(), *options.split())
    assert (status, err) == (0, "")
    assert out.splitlines() == lines_of(node=["A", "R1", "B"], type=["swap", "deliver"], since=2, until=20)[:25]


def test_names_with_commas_and_markup_stay_text(capsys):
    pair = next(r.fields["pair"] for r in records("odd names") if r.type == "link" and r.fields["demand"] == "-a,b:7")
    for option, typed, values in [
        ("node", f"{STYLED},{FORMULA}", [STYLED, FORMULA]),
        ("demand", "-a,b:7,[/b]", ["-a,b:7", "[/b]"]),
        ("pair", f"-a,b:7:{pair}", [f"-a,b:7:{pair}"]),
    ]:
        _, out, _ = command(capsys, "trace", recorded("odd names"), f"--{option}={typed}")
        assert values[0] in out and out.splitlines() == lines_of("odd names", **{option: values})
    assert "[/b] rejected" in command(capsys, "trace", recorded("odd names"), "--audit")[1]


def test_an_export_follows_its_suffix_and_replaces_nothing_unasked(capsys, tmp_path):
    run, out = copy_of("apart", tmp_path), tmp_path / "new" / "trace.json"
    assert command(capsys, "trace", run, "--out", out) == (0, "", "")
    assert json.loads(out.read_text())["traceEvents"]
    status, _, err = command(capsys, "trace", run, "--out", out, "--format", "csv")
    assert status == 2 and "--force" in err and out.read_text().startswith("{")
    assert command(capsys, "trace", run, "--out", out, "--format", "csv", "--force")[0] == 0
    assert out.read_text().startswith("seq,time")
    assert "is the trace that is being read" in command(capsys, "trace", run, "--out", run / "trace.qnet", "--force")[2]


def test_a_cut_or_damaged_trace_gives_what_it_has(capsys, tmp_path):
    path, out = copy_of("apart", tmp_path) / "trace.qnet", tmp_path / "kept.csv"
    whole = path.read_bytes()
    path.write_bytes(whole[:-3])
    status, printed, err = command(capsys, "trace", path)
    lost = len(lines_of("apart")) - len(printed.splitlines())
    assert 0 < lost <= 128  # its last chunk
    assert (status, printed.splitlines()) == (0, lines_of("apart")[:-lost]) and "stops before the end" in err
    path.write_bytes(whole + b"\xc1" * 40)
    status, printed, err = command(capsys, "trace", path)
    assert (status, printed.splitlines()) == (2, lines_of("apart")) and "is damaged" in err
    out.write_text("earlier")
    assert command(capsys, "trace", path, "--out", out, "--force")[0] == 2
    assert out.read_text() == "earlier" and sorted(file.name for file in tmp_path.iterdir()) == ["kept.csv", "run"]


def test_the_audit_fails_on_a_violation(capsys, tmp_path):
    status, out, _ = command(capsys, "trace", recorded("apart"), "--audit", "--json")
    assert (status, json.loads(out)) == (0, qnet.audit(recorded("apart")))
    rows = [raw[1:] for raw in TraceFile(recorded("apart")) for _ in range(1 + (raw[4] == "deliver"))]
    status, out, err = command(capsys, "trace", written(tmp_path, rows, like="apart"), "--audit")
    assert status == 1 and "delivered_twice" in out and "violations" in err


def test_a_story_as_json(capsys):
    story = json.loads(command(capsys, "trace", recorded("apart"), "--explain", "left:200", "--json")[1])
    assert (story["demand"], story["pair"], story["outcome"]) == ("left", 200, "delivered")
    assert story["steps"][0]["time"] == 2 and story["steps"][0]["text"].startswith("link N1–N2")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--type swpa --format chrome", "did you mean 'swap'"),
        ("--node=", "--node needs a value"),
        ("--count -1", "--count"),
        ("--explain keys --node A", "does not go with --node"),
        ("--audit --explain keys", "does not go with --explain"),
        ("--json --format csv", "does not go with --format csv"),
    ],
)
def test_bad_options_print_nothing_but_the_cause(capsys, options, complaint):
    status, out, err = command(capsys, "trace", recorded(), *options.split())
    assert (status, out) == (2, "") and complaint in err


def test_a_reader_that_leaves_early_ends_it_cleanly():
    program = [*QNET, "trace", recorded()]
    with subprocess.Popen(program, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline().rstrip() == line(records()[0])
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


@pytest.mark.parametrize("piped", [False, True])
def test_progress_shows_on_a_terminal_and_not_in_a_pipe(capsys, monkeypatch, tmp_path, piped):
    (screen, terminal), (pipe_out, pipe_in) = pty.openpty(), os.pipe()
    with os.fdopen(terminal, "w") as stderr, os.fdopen(pipe_in, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(streams, "_QUIET_SECONDS", 0)
        patch.setattr(sys, "stderr", stderr)
        patch.setattr(sys, "stdout", pipe if piped else stderr)
        assert command(capsys, "trace", recorded(), "--out", tmp_path / "all.csv")[0] == 0
        print("done", file=stderr, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen), os.close(pipe_out)
    assert shown.startswith(b"done") if piped else re.search(rb"Reading the trace.*%\r\x1b\[Kdone", shown)


def test_the_manuals_examples_work(capsys, monkeypatch, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "guides" / "traces.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^(?:\$ )?qnet ((?:run --in-process|trace|report) .*)$", manual, re.MULTILINE)
    assert len(commands) > 8
    for typed in commands:
        assert command(capsys, *shlex.split(typed, comments=True))[0] == 0, typed
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    assert capsys.readouterr().out


def test_a_pipe_is_refused_as_a_trace(capsys, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    status, _, err = command(capsys, "trace", tmp_path / "pipe")
    assert status == 2 and "not a pipe" in err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_is_an_error_without_a_traceback(capsys, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, err = command(capsys, "trace", recorded("apart"), "--count", 1)
    assert status == 1 and "standard output cannot be written" in err


def test_an_export_is_utf_8_in_any_locale(capsys, monkeypatch, tmp_path):
    with (tmp_path / "out").open("w", encoding="ascii") as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        command(capsys, "trace", recorded("odd names"), "--format", "chrome", "--until", 0)
    events = json.loads((tmp_path / "out").read_bytes())["traceEvents"]
    assert STYLED in {event["args"]["name"] for event in events if event["ph"] == "M"}


def test_auditing_a_cut_off_trace_is_a_note_and_no_failure(capsys, tmp_path):
    path = copy_of("apart", tmp_path) / "trace.qnet"
    path.write_bytes(path.read_bytes()[:-2000])
    status, _, err = command(capsys, "trace", path, "--audit")
    assert status == 0 and "stops before the end" in err


def test_an_unknown_suffix_is_refused_unless_the_format_is_given(tmp_path, capsys):
    out = tmp_path / "t.pcap"
    status, _, errors = command(capsys, "trace", recorded("apart"), "--out", out)
    assert status == 2 and all(suffix in errors for suffix in (".pcap", ".jsonl", ".csv")) and not out.exists()
    assert command(capsys, "trace", recorded("apart"), "--out", out, "--format", "csv")[0] == 0
    assert out.read_text().startswith("seq,time")


def test_heartbeats_can_be_left_out(capsys):
    everything, rest = (command(capsys, "trace", recorded("apart"), *flag)[1] for flag in ((), ["--no-heartbeats"]))
    assert rest.splitlines() == [line for line in everything.splitlines() if "heartbeat" not in line] != []
