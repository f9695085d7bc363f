"""The applications that come with netqasm, run from the installed package."""

import json
import logging
import re
from importlib.util import find_spec
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx

import qnet
from tests.helpers import cli
from tests.programs.netqasm.helpers import bloch, matrix, overlap, result

BOTH = pytest.mark.parametrize(("kind", "unit"), [("apps", 1), ("qne_apps", np.pi)])  # QNE's angles are in π
H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def shipped(name):
    return Path(find_spec("netqasm").origin).parent / "examples" / name


def rounds(name, count, inputs=None, **options):
    return qnet.run_app(shipped(name), inputs=inputs, rounds=count, **options)["results"]


def rz(angle):
    return np.diag([1, np.exp(1j * angle)])


def test_these_tests_cover_all_nineteen():
    names = [path.parent.name for path in shipped("").glob("*apps/*/__init__.py")]
    assert len(names) == 19
    assert [name for name in names if f'/{name}"' not in Path(__file__).read_text()] == []


@BOTH
def test_teleport(kind, unit):
    results = rounds(
        f"{kind}/teleport", 20 if kind == "apps" else 3, {"sender": {"phi": 0.7 / unit, "theta": 1.9 / unit}}
    )
    assert len({(each["sender"]["m1"], each["sender"]["m2"]) for each in results}) == 4 or kind != "apps"
    for each in results:
        assert each["receiver"]["fidelity"] == approx(1)
        assert overlap(each["receiver"]["received_state"], bloch(0.7, 1.9)) == approx(1)


@pytest.mark.parametrize("name", ["apps/bb84", "qne_apps/qkd"])
def test_key_distribution(name):
    alice, bob = rounds(name, 1, {"*.num_bits": 20})[0].values()
    assert alice["qber"] == bob["qber"] == 0 < alice["outcome_comparison_count"]
    agree = {
        (ours[1] == theirs[1], ours[3] == theirs[3]) for ours, theirs in zip(alice["table"], bob["table"], strict=True)
    }
    assert agree == {(True, True), (False, True), (False, False)}


def test_chsh():
    wins = []
    for seed, (kind, x, y) in enumerate(product(("apps", "qne_apps"), (0, 1), (0, 1))):
        games = rounds(f"{kind}/chsh", 10, {"alice.x": x, "bob.y": y}, seed=seed)
        wins.append([game["alice"]["a"] ^ game["bob"]["b"] == x * y for game in games])
    assert np.mean(wins) == approx(np.cos(np.pi / 8) ** 2, abs=0.08)  # two standard errors; no pairs give 0.75 at best
    assert np.mean(wins, axis=1).min() > 0.5


@pytest.mark.parametrize("kind", ["apps", "qne_apps"])
def test_magic_square(kind):
    for row, col in [(0, 0), (1, 2), (2, 1)] if kind == "apps" else [(0, 2), (1, 1), (2, 0)]:
        (game,) = rounds(f"{kind}/magic_square", 1, {"player1.row": row, "player2.col": col}, seed=3 * row + col)
        across, down = game["player1"]["row"], game["player2"]["col"]
        assert (sum(across) % 2, sum(down) % 2, across[col]) == (0, 1, down[row])


@pytest.mark.parametrize(("b0", "b1"), [(0, 1), (1, 0)])
def test_blind_grover(b0, b1):
    inputs = {"client": {"b0": b0, "b1": b1, "r1": b1, "r2": 1, "theta1": 0.4, "theta2": 2.2}}
    for each in rounds("apps/blind_grover", 2, inputs):
        assert (each["client"]["result0"], each["client"]["result1"]) == (b0, b1)


def test_the_distributed_cnot_makes_a_bell_pair():
    for each in rounds("apps/dist_cnot", 6, {"controller.theta": np.pi / 2}):
        assert overlap(each["controller"]["final_state"], [1, 0, 0, 1]) == approx(1)
    for each in rounds("qne_apps/dist_cnot", 3, {"controller.theta": 0.5}):
        assert matrix(each["controller"]["final_state"]) == approx(np.eye(2) / 2)
        assert matrix(each["target"]["final_state"]) == approx(np.eye(2) / 2)
    assert overlap(
        rounds("qne_apps/dist_cnot", 1, {"controller.theta": 1})[0]["target"]["final_state"], [0, 1]
    ) == approx(1)


def test_blind_rotation():
    phi = [0.3, 1.1, 2.5]
    for each in rounds("apps/blind_rotation", 5, {"client": {"phi": phi, "theta": [0.5, 1.5, 2.5, 0], "r": [1, 0, 1]}}):
        client, state = each["client"], H[0]
        for angle in phi:
            state = H @ rz(angle) @ state
        flips = np.bitwise_xor(client["s"], client["r"])
        state = rz(np.pi * (flips[1] + client["m"][3])) @ (state[::-1] if flips[2] else state)
        assert overlap(each["server"]["output_state"], state) == approx(1)


def test_blind_computation():
    inputs = {"client": {"alpha": 0.3, "beta": 0.6, "theta1": 0.25, "theta2": 1.5}}
    for each in rounds("qne_apps/blind_computation", 5, inputs):
        state = H @ rz(0.6 * np.pi) @ H @ rz(0.3 * np.pi) @ H[0]
        assert overlap(each["server"]["final_state"], rz(np.pi * each["client"]["m1"]) @ state) == approx(1)


def test_anonymous_transmission():
    inputs = {"bob": {"sender": True, "phi": 0.7, "theta": 1.9}, "david.receiver": True}
    for each in rounds("apps/anonymous_transmission", 2, inputs):
        assert overlap(each["david"]["qubit_state"], bloch(0.7, 1.9)) == approx(1)


def test_the_link_layer_applications(capsys):
    result(shipped("apps/link_layer_ck"))
    one, other = capsys.readouterr().out.split()
    assert one == other and len(one) == 10 and set(one) == {"0", "1"}
    result(shipped("apps/link_layer_md"))
    printed = capsys.readouterr().out
    client, server = (list(map(int, re.findall(rf"{role}: (\d)", printed))) for role in ("Client", "Server"))
    assert len(client) == 10 and set(client) == {0, 1}
    assert client == [1 - bit for bit in server]  # Φ+ is anticorrelated in Y


def test_three_nodes(caplog):
    logger = logging.getLogger("NetQASM")
    logger.addHandler(caplog.handler)
    try:
        with caplog.at_level(logging.INFO, "NetQASM"):
            rounds("apps/three_nodes", 6)
    finally:
        logger.removeHandler(caplog.handler)
    seen = {}
    for role, peer, bit in re.findall(r"(\w+): +m_(\w+): *(\d)", "\n".join(caplog.messages)):
        seen.setdefault((role, peer), []).append(bit)
    assert len(seen) == 6 and {bit for bits in seen.values() for bit in bits} == {"0", "1"}
    assert all(bits == seen[peer, role] for (role, peer), bits in seen.items())


def test_the_applications_without_pairs():
    assert result(shipped("apps/multiple_files")) == {"alice": None, "bob": None}
    outcomes = [each["alice"] for each in rounds("apps/single_node", 12, {"alice.theta": np.pi})]
    assert {(each["m1"], each["m2"]) for each in outcomes} == {(0, 1), (1, 1)}


def test_teleport_over_three_nv_hops_gives_what_its_pairs_predict_and_survives_a_killed_repeater():
    names = ["sender", "R1", "R2", "receiver"]
    # The ends add no noise of their own here, so every error in a teleported state comes from its pair.
    nodes = [{"name": name, "hardware": "nv" if name[0] == "R" else "ideal"} for name in names]
    chain = {"hardware": "nv", "nodes": nodes, "links": [[a, b, 5] for a, b in pairwise(names)]}
    chain["faults"] = ["kill node=R1 at=5 duration=4"]
    # For this state each of the three Pauli errors leaves a fidelity of 1/3, as they do on average over all states.
    inputs = {"sender": {"phi": np.pi / 4, "theta": np.arccos(3**-0.5)}}
    summary = qnet.run_app(shipped("apps/teleport"), chain, inputs=inputs, rounds=24, fidelity=0.6, rate=1.5)
    (demand,) = summary["demands"]
    fidelities = [each["receiver"]["fidelity"] ** 2 for each in summary["results"]]
    assert len(fidelities) == 24 and summary["faults"][0]["pairs_lost"] > 0 and demand["fidelity"]["measured"] < 0.9
    assert np.mean(fidelities) == approx((2 * demand["fidelity"]["measured"] + 1) / 3, abs=1e-3)


def test_processes_and_threads_give_one_digest_and_the_run_has_its_files(tmp_path):
    folder, inputs = shipped("qne_apps/qkd"), {"*.num_bits": 8}
    threads = qnet.run_app(folder, inputs=inputs, rounds=2)
    done = cli("app", folder, "--input", "*.num_bits=8", "--rounds", 2, "--json", "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    processes = json.loads(done.stdout)
    assert (processes["digest"], processes["results"]) == (threads["digest"], threads["results"])
    stored = yaml.safe_load((tmp_path / "run/results.yaml").read_text())
    assert stored == [{"app_alice": each["alice"], "app_bob": each["bob"]} for each in threads["results"]]
    assert qnet.run_app(tmp_path / "run")["digest"] == threads["digest"]
