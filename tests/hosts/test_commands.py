"""`qnet keys`, and what the commands say to bad input."""

import json
import socket
import subprocess
import sys

import pytest

from tests.hosts.helpers import command
from tests.hosts.testbed import free_address


@pytest.fixture
def keys(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(capsys, "keys", "star")[0] == 0
    return tmp_path / "keys"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_keys_are_private_and_never_replaced(keys, capsys):
    before = contents(keys)
    assert len(before) == 10  # the bus's, the list, three controllers', four nodes' and the operator's
    assert {path.stat().st_mode & 0o777 for path in keys.iterdir()} == {0o600}
    assert keys.stat().st_mode & 0o777 == 0o700
    assert json.loads(before["node-A.key"])["secret"].encode() not in before["allowed.json"]
    assert command(capsys, "keys", "star")[0] == 0
    assert contents(keys) == before

    _, output, _ = command(capsys, "keys", "--client", "../ann", "--rights", "tap", "--at", "B", "--json")
    assert [json.loads(output)[-1][key] for key in ("name", "rights", "at")] == ["../ann", ["tap"], ["B"]]
    assert len(contents(keys)) == 11
    assert command(capsys, "keys", "--revoke", "../ann")[0] == 0
    assert contents(keys) == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("keys --client x --rights root", "there is no right 'root'"),
        ("keys --client x --at a", "did you mean 'A'"),
        ("keys --client x", "goes with --rights"),
        ("keys --client operator --rights tap", "has a key already"),
        ("keys --revoke nobody", "no key is called"),
        ("keys --out nowhere", "it has no keys"),
        ("bus star --listen 0.0.0.0:7600", "needs keys"),
        ("bus star --listen [::]:7600", "needs keys"),
        ("bus star --listen 127.0.0.1:99999", "not an address"),
        ("bus star --keys nowhere", "nowhere/bus.key: No such file"),
        ("node A --key keys/allowed.json", "not a key file"),
        ("node A --key keys", "Is a directory"),
        ("controller --state keys/allowed.json/x", "cannot keep the controller's state"),
        ("controller --state x --etcd 127.0.0.1", "not in both"),
        ("status --key keys/client-operator.key", "a key is for a bus's address"),
        ("status --run x --bus 127.0.0.1", "not by both"),
    ],
)
def test_bad_input_changes_nothing(keys, capsys, words, message):
    before = contents(keys)
    code, _, errors = command(capsys, *words.split())
    assert (code, message in errors) == (2, True), errors
    assert (list(keys.parent.iterdir()), contents(keys)) == ([keys], before)


@pytest.mark.parametrize(
    ("change", "mode", "message"),
    [
        ({}, 0o640, "others can read or change it (mode 0640)"),
        ({"secret": "short"}, 0o600, "not a key file"),
        ({"secret": "0" * 40}, 0o600, "damaged"),
        ({"format": 2}, 0o600, "reads up to 1"),
    ],
)
def test_an_unusable_key_is_named(keys, capsys, change, mode, message):
    path = keys / "node-A.key"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    path.chmod(mode)
    code, _, errors = command(capsys, "node", "A", "--key", path, "--bus", free_address())
    assert (code, f"{path}: " in errors, message in errors) == (2, True, True)


def test_a_port_in_use_leaves_no_folder(keys, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        code, _, errors = command(capsys, "bus", "star", "--listen", address)
    assert (code, errors) == (1, f"qnet: the bus cannot listen on tcp://{address}: Address already in use\n")
    assert list(keys.parent.iterdir()) == [keys]


def test_a_node_loads_no_planning_file_or_plotting_code():
    program = "import sys, runpy, qnet.cli.hosts; runpy.run_module('qnet.processes.remote'); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split())
    assert "qnet.node.core" in loaded
    assert not loaded & {"qnet.planning", "qnet.files", "qnet.figures", "matplotlib", "networkx", "numpy", "etcd3gw"}
