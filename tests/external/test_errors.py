"""A program that breaks the protocol gets an error with its line and field, and the trace so far opens."""

import json
from functools import reduce
from operator import getitem

import pytest

import qnet
from tests.external.helpers import LINE, documented_flow, replying, shell
from tests.helpers import by_id, run

PING = {"to": "A", "type": "ping", "term": 1}


def error_of(folder, **options):
    with pytest.raises(qnet.RunError) as raised:
        qnet.run(LINE, out=folder, listen=False, **options)
    list(qnet.read_trace(folder))
    assert json.loads((folder / "summary.json").read_text())["error"] == str(raised.value)
    return str(raised.value).rpartition("done') ")[2]  # without the command, which has the same words


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ("ready!", "'ready!' is not a JSON object"),
        ("[]", "'[]' is not a JSON object"),
        ({"wak": 5}, "wak: there is no such field; did you mean 'wake'?"),
        ({"wake": 0.25}, "wake: expected a whole number or null"),
        ({"send": [PING, PING | {"trem": 1}]}, "send[1].trem: there is no such field; did you mean 'term'?"),
        ({"send": [{"to": "A", "type": "ping"}]}, "send[0]: the field 'term' is missing"),
        ({"send": [{"type": "ping", "term": 1}]}, "send[0]: the field 'to' is missing"),
        ({"send": [PING | {"term": 2**70}]}, "send[0].term: "),
        ({"send": [PING | {"type": "pong"}]}, "send[0].type: there is no type 'pong'; did you mean 'ping'?"),
        ({"send": [PING | {"to": "Z"}]}, "send[0].to: controller cannot send to 'Z'"),
        ({"send": [PING | {"from": "R"}]}, "send[0].from: this program is controller, and cannot speak in another's"),
        ({"send": [{"type": "deliver", "demand": "ab", "pair": 1}]}, "a controller cannot send 'deliver'"),
        ({"send": [{"type": "notice", "what": "started", "about": ["A"]}]}, "is not for controller to record"),
    ],
)
def test_a_wrong_reply(tmp_path, reply, cause):
    error = error_of(tmp_path, external={"controller": replying({}, {}, reply)})
    assert "in line 3 of its output" in error
    assert cause in error
    assert any(qnet.read_trace(tmp_path, type="register"))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo oops >&2; exit 3", "exited with status 3 before line 1 of its output"),
        ("read _; echo {}; read _; kill -9 $$", "was ended by signal 9 before line 2"),
        ("sleep 30 & exit 0", "exited with status 0 before line 1"),
        ("sleep 30", "did not write line 1 of its output within 1 s"),
        ("printf {}; sleep 30", "'{}' has no newline yet"),
        ("yes {}", "'{}' answers nothing"),
        ("seq 999999999 >&2", "flooded its standard error"),
        ("cat /dev/zero", "longer than 16 MiB"),
        ("""while read -r _; do echo '{"wake": 0}'; done""", "wake: it has asked for 200 steps within 1 ms"),
    ],
)
def test_a_program_that_ends_hangs_or_floods(tmp_path, script, cause):
    timeout = 1 if "sleep" in script else 60
    with pytest.raises(qnet.RunError) as raised:
        qnet.run(LINE, out=tmp_path, external={"controller": shell(script)}, external_timeout=timeout)
    assert cause in str(raised.value)
    assert str(raised.value).endswith("    oops") == ("oops" in script)


def test_the_flow_on_the_reference_page_delivers(tmp_path):
    summary = run(LINE, external={"controller": replying({}, {"send": documented_flow()})})
    assert by_id(summary)["ab"]["delivered"] == 6
    assert by_id(summary)["ab"]["fidelity"]["promised"] == 0.77
    assert summary["epoch"] == 1


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ((0, "steps", 0, "qubits", 1), "A/s9", "send[0].parts[0].instances[0][0].steps[0].qubits[1]: A has no 'A/s9'"),
        ((0, "steps", 0, "peer"), "B", "steps[0].peer: no fibre joins A and 'B'"),
        ((1, "steps", 1, "start"), 7, "send[1].parts[0].instances[0][1][0]: this instance takes R/c0 twice in slot 7"),
        ((1, "steps", 2, "start"), 15, "steps[2].start: the pair in R/c0 is only ready in slot 16"),
        ((1, "steps", 2, "qubits", 0), "R/s1", "steps[2].qubits: R/s1 holds no pair"),
        ((2, "steps", 0, "end"), 15, "steps[1].end: B's step of operation 1 has 15"),
        ((2, "steps", 0, "op"), 5, "steps[1].peer: B has no step of operation 1 with R"),
        ((2, "ending"), None, "send[2].parts[0].instances[0][0].ending: B is an end, so it needs one"),
        ((2, "ending", "gates"), [], 'ending.gates: by the nodes\' steps, the gates are [[2, "swap", 0, 1]]'),
        ((0, "ending", "reporters"), [], 'ending.reporters: the other nodes that have a gate are ["R"]'),
        ((0, "ending", "span"), 60, "this instance takes A/c0 twice in slot 50"),
    ],
)
def test_an_impossible_protocol(tmp_path, path, value, cause):
    installs = documented_flow()
    reduce(getitem, path[1:-1], installs[path[0]]["parts"][0]["instances"][0][0])[path[-1]] = value
    assert cause in error_of(tmp_path, external={"controller": replying({}, {"send": installs})})


def test_two_flows_of_different_cycles_that_meet(tmp_path):
    (install, *_), (other, *_) = documented_flow(), documented_flow()
    other["parts"][0]["instances"][0][1] = [25]  # slot 100 is 25 modulo 75
    install["parts"].append(other["parts"][0] | {"demand": "other", "cycle": 75})
    error = error_of(tmp_path, external={"controller": replying({}, {"send": [install]})})
    assert "send[0].parts[1].instances: it takes A/c0 while the demand 'ab' has it" in error


def test_a_commit_before_every_node_has_been_sent_its_part(tmp_path):
    error = error_of(tmp_path, external={"controller": replying({}, {"send": documented_flow()[:2]})})
    assert "epoch 1 is impossible: in R's part for 'ab', instances[0][0].steps[1].peer: B has no step" in error


RELEASE = {"type": "release", "demand": "ab", "pair": 1, "epoch": 1, "time": 0, "late": False, "interval": None}


@pytest.mark.parametrize(
    ("kind", "reply", "cause"),
    [
        ("external", {"submit": [RELEASE | {"qubits": ["A/c0"]}]}, "submit[0].qubits: R has no 'A/c0'"),
        ("external", {"send": [PING]}, "a node cannot send 'ping'"),
        ("external", {"send": [{"type": "status", "demand": "ab", "status": "completed"}]}, "is not for R to record"),
        ("external", {"send": [{"type": "release", "demand": "", "pair": 1, "qubits": []}]}, "the device does that"),
        ("external_device", {"done": [{"id": ["ab", 1, 0], "time": 0, "outcome": 0}]}, "done[0].id: no such operation"),
        ("external_device", {"submit": []}, "submit: there is no such field"),
    ],
)
def test_a_wrong_reply_of_a_node_or_a_device(tmp_path, kind, reply, cause):
    assert cause in error_of(tmp_path, **{kind: {"R": replying({}, reply)}})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"external": {"controler": "cat"}}, "there is no node 'controler'; did you mean 'controller'?"),
        ({"external_device": {"controller": "cat"}}, "there is no node 'controller'"),
        ({"external": {"A": "no-such-program -v"}}, "cannot run 'no-such-program': there is no such program"),
        ({"external": {"A": "cat 'open"}}, "no closing quotation"),
        ({"external": "cat"}, "map names to commands"),
        ({"external_timeout": 0}, "seconds above 0"),
    ],
)
def test_a_wrong_option_starts_nothing(tmp_path, options, cause):
    with pytest.raises(qnet.InputError, match=cause.replace("?", ".")):
        qnet.run(LINE, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
