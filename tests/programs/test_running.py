"""Apps from their folder to their results, and all that can go wrong on the way."""

import json
import os
import random
import subprocess
from pathlib import Path
from textwrap import dedent

import pytest

import qnet
from qnet import InputError, ProgramError
from qnet.api import session
from qnet.chaos import campaign
from qnet.programs import coordinator, watchdog
from qnet.programs.app import load_app
from qnet.programs.running import scenario_for
from qnet.report.content import content
from qnet.sweep import sweep
from qnet.trace.file import TraceFile
from tests.helpers import QNET, cli
from tests.trace.runs import command

EXAMPLES = Path(__file__).parents[2] / "examples"
RANDOM = """
    import random
    import numpy as np

    async def main(node, peer, shift=0):
        async with node.session(peer) as session:
            print("chatter")
            half = await session.pair()
            await half.ry(random.random() + np.random.normal())
            await session.send((await half.measure(), random.random() + shift))
            return await session.recv()
"""


def app(folder, **programs):
    folder.mkdir(exist_ok=True)
    for role, text in programs.items():
        if "def " not in text:
            text = "async def main(node):\n" + "".join(f"    {line}\n" for line in text.splitlines())
        (folder / f"app_{role}.py").write_text(dedent(text))
    return folder


def test_processes_and_one_process_give_one_digest_and_the_run_repeats_from_its_folder(tmp_path):
    folder, out = app(tmp_path / "app", alice=RANDOM, bob=RANDOM), tmp_path / "run"
    (folder / "alice.yaml").write_text("peer: bob\nshift: 10\n")
    options = "--input", "bob.peer=alice", "--rounds", 4, "--fault", "drop probability=0.2"
    done = cli("app", folder, *options, "--out", out, "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, done.stderr.count("chatter")) == (0, 8)
    assert [(r["alice"][1] < 1, r["bob"][1] > 10) for r in summary["results"]] == [(True, True)] * 4
    assert len({r["alice"][1] for r in summary["results"]}) == 4
    assert [demand["status"] for demand in summary["demands"]] == ["completed"]  # it stood through all rounds

    (folder / "app_bob.py").unlink()
    before = random.getstate()
    again = qnet.run_app(out)
    assert (again["digest"], again["results"]) == (summary["digest"], summary["results"])
    assert random.getstate() == before
    assert qnet.run(out / "scenario.json")["digest"] == summary["digest"]

    section = content(TraceFile(out))["programs"]
    assert [(d["from"], d["messages"]) for d in section["directions"]] == [("alice", 4), ("bob", 4)]
    assert all(message["delay"] > 0 for message in section["messages"])
    assert json.loads(section["results"][3]["bob"]) == summary["results"][3]["bob"]


@pytest.mark.parametrize("keys", [{}, {"duration": 2}])
def test_a_repeat_ends_as_the_run_did(tmp_path, keys):
    def summary(folder, **options):
        try:
            return qnet.run_app(folder, **options)
        except ProgramError as error:
            return error.summary

    first = summary(app(tmp_path / "app", alice="await node.sleep(3)"), out=tmp_path / "run", **keys)
    again = summary(tmp_path / "run")
    assert (again["digest"], again["error"], bool(again["error"])) == (first["digest"], first["error"], bool(keys))


def test_roles_run_in_real_time_at_the_nodes_that_they_are_given():
    roles = {"alice": "A", "bob": "B"}
    keys = {"clock": "realtime", "speed": 5, "hardware": "ideal"}
    summary = qnet.run_app(EXAMPLES / "teleport", "symmetric", roles=roles, rounds=2, **keys)
    assert (summary["clock"], summary["demands"][0]["src"], summary["violations"]) == ("realtime", "A", [])
    assert [set(result) for result in summary["results"]] == [{"alice", "bob"}] * 2


def test_a_program_that_raises_is_named_and_its_peers_hear_of_it(tmp_path):
    listener = """
        import qnet

        async def main(node):
            try:
                async with node.session("alice") as alice:
                    await alice.recv()
            except qnet.SessionError as error:
                return str(error)
    """
    with pytest.raises(ProgramError) as failure:
        qnet.run_app(app(tmp_path, alice="await node.sleep(1)\n1 / 0", bob=listener))
    first, _, frame, *_ = str(failure.value).splitlines()
    assert first == "alice raised ZeroDivisionError: division by zero"
    assert frame.endswith('app_alice.py", line 3, in main')
    assert failure.value.summary["results"] == [{"bob": "alice failed: ZeroDivisionError: division by zero"}]


def test_a_role_whose_process_dies_is_named(tmp_path):
    folder = app(tmp_path, alice="import os\nos._exit(3)", bob="await node.session('alice').open().recv()")
    with pytest.raises(ProgramError, match=r"alice failed: its process exited with status 3\nbob raised SessionError"):
        qnet.run_app(folder, in_process=False)


@pytest.mark.parametrize(
    ("alice", "bob", "words"),
    [
        ("s.recv()", "s.recv()", "alice waits for a message from bob; bob waits for a message from alice"),
        ("s.pair()", "s.recv()", "alice waits for a pair with bob; bob waits for a message from alice"),
        ("s.pairs(2)", "s.pair(); await s.recv()", "alice waits for a pair with bob; bob waits for a message"),
        ("s.recv()", None, "alice waits for a message from bob; bob has returned"),
    ],
)
def test_programs_that_wait_for_each_other_end_the_run(tmp_path, monkeypatch, alice, bob, words):
    monkeypatch.setattr(coordinator, "_DEADLOCK_GRACE", 0)
    bob = f"s = node.session('alice').open()\nawait {bob}" if bob else "pass"
    with pytest.raises(ProgramError, match=f"wait for each other at .* s: {words}"):
        qnet.run_app(app(tmp_path, alice=f"s = node.session('bob').open()\nawait {alice}", bob=bob))


def test_a_fault_that_never_ends_stalls_the_run_and_one_that_ends_does_not(monkeypatch):
    monkeypatch.setattr(coordinator, "_STALL_PERIODS", 10)
    with pytest.raises(ProgramError, match=r"stalled since .* alice waits for a pair with bob"):
        qnet.run_app(EXAMPLES / "teleport", faults=["drop type=session probability=1"])
    summary = qnet.run_app(EXAMPLES / "teleport", faults=["drop type=session probability=1 duration=30"])
    assert summary["results"][0]["bob"] == 1
    with pytest.raises(ProgramError, match=r"the run ended at 0\.5 s"):
        qnet.run_app(EXAMPLES / "teleport", duration=0.5)


def test_roles_may_open_sessions_in_any_order_and_share_a_node(tmp_path):
    ring = """
        async def main(node):
            roles = sorted(node.roles)
            after, before = (roles[(roles.index(node.role) + step) % 3] for step in (1, -1))
            async with node.session(after) as one, node.session(before) as other:
                await one.send(node.role)
                return await other.recv()
    """
    summary = qnet.run_app(app(tmp_path, a=ring, b=ring, c=ring), roles={"c": "a"})
    assert summary["results"] == [{"a": "c", "b": "a", "c": "b"}]


@pytest.mark.parametrize(
    ("files", "options", "words"),
    [
        ({"app_bob.py": "def broken(:"}, {}, r"app_bob\.py, line 1: invalid syntax"),
        ({"app_bob.py": "x = 1"}, {}, r"app_bob\.py: it has no function `main`"),
        ({"app_bob.py": "async def main(node, n): ..."}, {}, r"needs the input 'n'; give it with --input bob\.n="),
        ({"alice.yaml": "a: [1"}, {}, r"alice\.yaml, line \d"),
        ({"roles.yaml": "alise: A"}, {}, r"roles\.yaml: .* no role 'alise'; did you mean 'alice'"),
        ({}, {"inputs": {"alice.n": 1}}, "has no input 'n'; it takes none"),
        ({}, {"inputs": {"n": 1}}, "put the role first"),
        ({}, {"scenario": "symmetric"}, "--role alice=NODE: A, B"),
        ({}, {"scenario": "symmetric", "roles": {"alice": "R1"}}, "role alice: 'R1' is a repeater"),
        ({}, {"fidelity": 2}, "fidelity must be"),
    ],
)
def test_a_mistake_in_the_folder_or_the_options_is_named(tmp_path, files, options, words):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        qnet.run_app(app(tmp_path, alice="pass"), **options)


def test_inputs_are_read_as_people_save_them(tmp_path):
    (tmp_path / "alice.yaml").write_bytes("name: Zoë\r\nsmall: 1e-3\r\n".encode("cp1252"))
    (tmp_path / "bob.yaml").write_text("\n")
    assert load_app(app(tmp_path, alice="pass", bob="pass")).inputs == {
        "alice": {"name": "Zoë", "small": 1e-3},
        "bob": {},
    }


def test_a_sweep_varies_inputs_and_the_network_and_collects_the_results(tmp_path):
    timed = "async def main(node, wait):\n    await node.sleep(wait)\n    return {'now': node.now}"
    length = "return node.network.topology.links[0].length_km"
    folder, out = app(tmp_path / "app", alice=timed, bob=length), tmp_path / "sweep"
    vary = {"alice.wait": [1, 2], "links.*.length_km": [3, 4]}
    results = sweep(folder, vary, fixed={"rounds": 2}, out=out, jobs=1, figures=False)
    found = [(row["result.alice.now_mean"], row["result.bob_mean"]) for row in results.summary]
    assert found == [(1.5, 3), (1.5, 4), (3, 3), (3, 4)]
    assert len((out / "results.csv").read_text().splitlines()) == 1 + 4 * 2 * 2
    with pytest.raises(InputError, match="another sweep"):
        sweep(app(folder, bob="pass"), vary, fixed={"rounds": 2}, out=out)


def test_chaos_finds_a_program_that_a_fault_crashes(tmp_path):
    sound = load_app(EXAMPLES / "teleport").changed(rounds=5).with_network()
    assert [finding.problems for finding in campaign(scenario_for(sound, {}), range(2), app=sound)] == [[], []]
    program = "await node.session('{}').open().pair()\nassert node.now < 2"
    hasty = load_app(app(tmp_path, a=program.format("b"), b=program.format("a"))).with_network()
    problems = [p for finding in campaign(scenario_for(hasty, {}), range(3), app=hasty) for p in finding.problems]
    assert "crash: a raised AssertionError" in map(str, problems)


def test_poor_pairs_at_the_default_fidelity_get_a_note(tmp_path, capsys):
    options = "--in-process", "--scenario", "symmetric", "--role", "alice=A", "--role", "bob=B", "--force"
    for asked, noted in (((), True), (("--fidelity", 0.55), False)):
        status, _, errors = command(capsys, "app", EXAMPLES / "teleport", *options, "--out", tmp_path, *asked)
        assert (status, "--fidelity asks for better ones" in errors) == (0, noted)


@pytest.mark.parametrize(("bob", "who"), [("pair", "alice and bob"), ("recv", "alice")])
def test_a_refusal_is_said_once_and_without_a_traceback(tmp_path, capsys, bob, who):
    program = "async with node.session('{}') as session:\n    await session.{}()"
    folder = app(tmp_path / "app", alice=program.format("bob", "pair"), bob=program.format("alice", bob))
    options = "--in-process", "--scenario", "symmetric", "--role", "alice=A", "--role", "bob=B", "--fidelity", 0.999
    status, output, errors = command(capsys, "app", folder, *options, "--out", tmp_path / "run")
    (demand,) = json.loads((tmp_path / "run/summary.json").read_text())["demands"]
    assert (status, errors) == (1, f"qnet: {who} cannot get pairs: {demand['reason']}\n")
    assert "rejected" in output and demand["reason"] not in output


def test_a_mistake_beside_a_refusal_keeps_its_traceback(tmp_path):
    folder = app(
        tmp_path, A="await node.session('B').open().pair()", B="node.session('A').open()\nawait node.sleep(2)\n1 / 0"
    )
    with pytest.raises(
        ProgramError, match=r"^A cannot get pairs: fidelity: .*\nB raised ZeroDivisionError.*\nTraceback"
    ):
        qnet.run_app(folder, "symmetric", fidelity=0.999)


def unread(*arguments):
    """Run `qnet` into a pipe that has no reader, and return its exit status and errors."""
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        done = subprocess.run([*QNET, *arguments], stdout=pipe, stderr=subprocess.PIPE, text=True, timeout=120)
    return done.returncode, done.stderr


@pytest.mark.parametrize("options", [[], ["--in-process"]])
def test_an_app_ends_quietly_when_nobody_reads_its_output(tmp_path, options):
    chatty = "async with node.session('bob'):\n    await node.sleep(1)\n    while True:\n        print('chatter')"
    folder = app(tmp_path / "app", alice=chatty, bob="await node.session('alice').open().recv()")
    assert unread("app", folder, "--out", tmp_path / "run", *options) == (0, "")
    assert json.loads((tmp_path / "run/summary.json").read_text())["error"] is None


def test_an_unread_table_is_no_failure_and_hides_none(tmp_path):
    assert unread("run", "--in-process", "--out", tmp_path / "demo") == (0, "")
    status, errors = unread("app", app(tmp_path / "app", alice="1 / 0"), "--in-process", "--out", tmp_path / "run")
    assert status == 1 and errors.startswith("qnet: alice raised ZeroDivisionError")


def test_a_broken_pipe_of_a_programs_own_is_its_failure(tmp_path):
    program = "import os\nreading, writing = os.pipe()\nos.close(reading)\nos.write(writing, b'x')"
    with pytest.raises(ProgramError, match="alice raised BrokenPipeError"):
        qnet.run_app(app(tmp_path, alice=program))


@pytest.mark.parametrize("stuck", ["time.sleep(0.3)", "await asyncio.sleep(0.3)"])
def test_a_role_that_holds_time_still_is_named_with_its_place(tmp_path, monkeypatch, capsys, stuck):
    monkeypatch.setattr(watchdog, "PATIENCE", 0.1)
    qnet.run_app(app(tmp_path, alice=f"import asyncio, time\nawait node.sleep(1)\n{stuck}", bob="await node.sleep(2)"))
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "line 4" in line]
    assert line.startswith("qnet: alice has been busy") and line.endswith(f"app_alice.py, line 4, in main: {stuck}")


def test_a_message_holds_its_limit_whatever_its_kind(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "MAX_MESSAGE_BYTES", 800)
    values = "import numpy as np\nvalues = [bytes(800), 'é' * 400, np.arange(100) / 7]\n"
    opening = "async with node.session('{}', rate=0) as peer:\n"
    alice = values + opening.format("bob") + "    for value in values: await peer.send(value)"
    bob = values + opening.format("alice") + "    return [np.array_equal(await peer.recv(), v) for v in values]"
    assert qnet.run_app(app(tmp_path, alice=alice, bob=bob))["results"][0]["bob"] == [True] * 3
    with pytest.raises(ProgramError, match="takes 801 bytes"):
        qnet.run_app(app(tmp_path, alice=opening.format("bob") + "    await peer.send(bytes(801))"))
