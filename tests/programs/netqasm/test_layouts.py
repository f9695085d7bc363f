"""The folders and the network files of NetQASM and of Quantum Network Explorer."""

import json

import pytest
import yaml
from pytest import approx

from qnet import InputError
from qnet.programs.app import load_app
from qnet.programs.running import scenario_for
from tests.programs.netqasm.helpers import pair_app, result, write

ALICE, BOB = (
    "epr.create_keep()\nreturn app_config.node_name, inputs",
    "epr.recv_keep()\nreturn app_config.node_name, inputs",
)


def network_of(folder):
    notes = []
    return scenario_for(load_app(folder).with_network(), {}, notes.append).topology, "\n".join(notes)


def group(key, roles=(), **values):
    return {
        "roles": roles,
        "values": [{"name": name, key: value, "scale_value": "pi"} for name, value in values.items()],
    }


def test_netqasms_own_layout(tmp_path):
    qubits = [{"id": 0, "t1": "4e9", "t2": 3e9}, {"id": 1, "t1": 0, "t2": 2e9}, {"id": 2, "t1": 0, "t2": 0}]
    nodes = [{"name": "delft", "gate_fidelity": 0.99, "qubits": qubits, "hardware": "NV", "colour": "red"}]
    nodes += [{"name": name, "gate_fidelity": 1, "qubits": qubits[2:]} for name in ("leiden", "controller")]
    links = [
        {"name": "x", "node_name1": "leiden", "node_name2": "delft", "noise_type": "Depolarise", "fidelity": 0.2},
        {"name": "y", "node_name1": "delft", "node_name2": "leiden", "noise_type": "Depolarise", "fidelity": 0.2},
        {"name": "z", "node_name1": "delft", "node_name2": "controller", "noise_type": "Bitflip", "fidelity": 0.9},
    ]
    folder = pair_app(tmp_path, ALICE, BOB)
    (folder / "network.yaml").write_text(yaml.safe_dump({"nodes": nodes, "links": links}))
    (folder / "roles.yaml").write_text("alice: delft\nbob: leiden")
    (folder / "bob.yaml").write_text("n: 3")
    topology, notes = network_of(folder)
    delft = topology.node["delft"]
    assert (delft.hardware.storage_t1, delft.hardware.storage_t2, delft.hardware.gate_error) == approx((4, 2, 0.01))
    assert [node.application_qubits for node in topology.nodes] == [3, 64, 64]
    assert [link.capabilities[0][0] for link in topology.links] == [0.4, 0.9]
    assert all(word in notes for word in ("network.yaml", "NV", "'colour'", "Bitflip", "shortest t1", "gate_fidelity"))
    assert result(folder) == {"alice": ["delft", {}], "bob": ["leiden", {"n": 3}]}
    assert result(folder, "demo", roles={"alice": "A", "bob": "B"})["bob"] == ["B", {"n": 3}]


def test_a_qne_application_gets_its_default_inputs_and_repeats_from_its_run(tmp_path):
    folder = tmp_path / "app"
    pair_app(folder / "src", ALICE, BOB)
    (folder / "config").mkdir()
    groups = [group("default_value", ["Alice", "Bob"], n=2), group("default_value", ["Bob"], phi=0.5, theta=1)]
    (folder / "config/application.json").write_text(json.dumps(groups))
    (folder / "config/network.json").write_text('{"networks": ["randstad"], "roles": ["Alice", "Bob"]}')
    expected = {"alice": ["alice", {"n": 2}], "bob": ["bob", {"n": 2, "phi": 0.5, "theta": 0}]}
    assert result(folder, inputs={"bob.theta": 0}, out=tmp_path / "run") == expected == result(tmp_path / "run")
    assert load_app(folder / "src").inputs == load_app(folder).inputs
    assert "network.json: it only names networks" in network_of(folder)[1]


def test_a_qne_experiment_brings_its_network(tmp_path):
    pair_app(tmp_path / "input", ALICE, BOB)
    qubits = [{"qubit_parameters": [group("value", t1=0), group("value", t2=500)]}] * 3
    nodes = [{"slug": name, "node_parameters": [group("value", gate_fidelity=1)], "qubits": qubits} for name in "pqr"]
    channels = [{"node1": a, "node2": b, "parameters": [group("value", fidelity=0.96)]} for a, b in ("pq", "qr")]
    network = {"nodes": nodes, "channels": channels, "roles": {"Alice": "p", "Bob": "r"}}
    asset = {"network": network, "application": [group("value", ["Alice"], n=7)]}
    (tmp_path / "experiment.json").write_text(json.dumps({"meta": {"number_of_rounds": 2}, "asset": asset}))
    topology, _ = network_of(tmp_path)
    assert (topology.node["q"].hardware.storage_t2, topology.links[0].capabilities[0][0]) == (0.5, 0.97)
    assert load_app(tmp_path).rounds == 2
    assert result(tmp_path) == {"alice": ["p", {"n": 7}], "bob": ["r", {}]}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("network.yaml", "links: []", "it lacks the key 'nodes'"),
        ("network.yaml", "nodes: []", "nodes: there are none"),
        ("network.yaml", "stacks: []", "stacks: there are none"),
        ("network.yaml", "nodes: [a]", r"nodes\[0\]: it must be a table"),
        ("network.yaml", "nodes: [{name: a, gate_fidelity: 99}]", r"nodes\[0\]\.gate_fidelity: .* from 0 to 1, not 99"),
        ("network.yaml", "nodes: [{name: a}]\nlinks: [{node_name1: a, node_name2: b}]", "there is no node 'b'"),
        ("network.yaml", "nodes: [{name: a}]\nlinks: [{noise_type: Loss}]", "does not support 'Loss'"),
        ("config/application.json", "[\n{", "line 2"),
        ("config/application.json", '[{"roles": ["Eve"], "values": []}]', r"\[0\]\.roles\[0\]: .* app_eve\.py"),
        ("config/application.json", '[{"roles": [], "values": [{"name": "n"}]}]', "lacks the key 'default_value'"),
    ],
)
def test_a_bad_file_is_named_with_the_place_and_the_cause(tmp_path, name, text, message):
    (write(tmp_path, a="pass") / "config").mkdir()
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        network_of(tmp_path)
