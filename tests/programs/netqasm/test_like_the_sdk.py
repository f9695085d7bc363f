"""Where an application must find what the SDK's own sockets, files and simulator give it."""

import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from qnet import InputError
from tests.helpers import QNET
from tests.programs.netqasm.helpers import pair_app, result, write

PAYLOADS = "[(1, 2), {3: (4.5, None)}, 'text']"


def test_structured_messages_arrive_as_over_the_sdks_own_sockets(tmp_path):
    alice = f"""
        for payload in {PAYLOADS} * 2:
            socket.send_structured(StructuredMessage("h", payload))
        socket.send('{{"header": "h", "payload": 1}}')
    """
    bob = """
        got = [socket.recv_structured() for _ in range(3)] + [socket.recv() for _ in range(3)]
        return repr([*got, socket.recv_structured()])
    """
    ours = result(pair_app(tmp_path, alice, bob))["bob"]

    script = f"""
import threading
from netqasm.sdk.classical_communication import ThreadSocket
from netqasm.sdk.classical_communication.message import StructuredMessage
def alice(socket): {alice}
def bob(socket): {bob}
threading.Thread(target=lambda: (alice(socket := ThreadSocket("alice", "bob")), socket.wait()), daemon=True).start()
print(bob(ThreadSocket("bob", "alice")))
"""
    assert ours == subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def test_futures_and_arrays_in_a_structured_message(tmp_path):
    alice = """
        import numpy as np
        q = Qubit(conn)
        q.X()
        m = q.measure()
        socket.send_structured(StructuredMessage("before", m))
        conn.flush()
        socket.send_structured(StructuredMessage("after", m))
        socket.send_structured(StructuredMessage("array", np.arange(2)))
    """
    bob = "return [repr(socket.recv_structured().payload) for _ in range(3)]"
    assert result(pair_app(tmp_path, alice, bob))["bob"] == ["0", "1", "array([0, 1])"]


def test_a_dropped_socket_ends_the_peers_wait_and_can_be_made_again(tmp_path):
    alice = """
        Socket(me, "bob").send("first")
        answer = Socket(me, "bob", 1).recv()
        Socket(me, "bob").send(answer)
    """
    bob = """
        from netqasm.sdk.classical_communication.thread_socket.socket import StorageThreadSocket
        socket = StorageThreadSocket(me, "alice")
        socket.wait()
        was = socket.connected
        Socket(me, "alice", 1).send("second")
        time.sleep(1)
        return was, socket._storage, socket.key
    """
    assert result(write(tmp_path, alice=alice, bob=bob))["bob"] == [False, ["first", "second"], ["bob", "alice", 0]]


def test_both_ends_are_told_of_psi_plus(tmp_path):
    from netqasm.qlink_compat import BellState

    alice = "qubits, info = epr.create_keep_with_info()\nreturn info[0].raw_bell_state, qubits[0].measure()"
    bob = """
        (q,) = epr.recv_keep(expect_phi_plus=False, expect_psi_plus=True)
        return q.entanglement_info.bell_state, q.measure()
    """
    (ours, a), (theirs, b) = result(pair_app(tmp_path, alice, bob)).values()
    assert ours == theirs == BellState.PSI_PLUS.value and a != b


def test_what_the_sdk_lets_pass_runs(tmp_path):
    alice = """
        from netqasm.sdk.toolbox.sim_states import get_fidelity, qubit_from
        with NetQASMConnection(me, max_qubits=6, socket_address="nowhere") as conn:
            qubits = [Qubit(conn) for _ in range(6)]
            qubits[5].H()
            return repr(inputs["bases"]), get_fidelity(qubit_from(0, 0), get_qubit_state(qubits[5]))
    """
    write(tmp_path, alice=alice, bob="pass")
    (tmp_path / "roles.yaml").write_text("alice: alice\nbob: bob\ncharlie: charlie")
    (tmp_path / "alice.yaml").write_text("bases: !!python/tuple [1, !!python/complex 2j]")
    assert result(tmp_path)["alice"] == ["(1, 2j)", approx(0.5**0.5)]
    (tmp_path / "alice.yaml").write_text("bases: !!python/object/apply:os.getcwd []")
    with pytest.raises(InputError, match=r"alice\.yaml, line 1"):
        result(tmp_path)


def test_files_are_found_where_qnet_started_and_in_the_apps_folder(tmp_path, monkeypatch):
    alice = "import numpy as np\nreturn open('here.txt').read(), np.loadtxt('data.txt'), open('data.txt').read()"
    folder = write(tmp_path / "app", alice=alice, bob="open('out.txt', 'w').close()")
    (folder / "data.txt").write_text("7")
    (tmp_path / "here.txt").write_text("here")
    monkeypatch.chdir(tmp_path)
    assert result(folder)["alice"] == ["here", 7, "7"]
    assert Path.cwd() == tmp_path and (tmp_path / "out.txt").exists()


def test_roles_in_processes_share_standard_input(tmp_path):
    alice = "line = input(); Socket(me, 'bob').send(''); return line"
    write(tmp_path / "app", alice=alice, bob="Socket(me, 'alice').recv(); print('bob got', input()); input()")
    done = subprocess.run([*QNET, "app", "app"], cwd=tmp_path, input="one\ntwo\n", capture_output=True, text=True)
    assert 'alice: "one"' in done.stdout and "bob got two" in done.stdout
    assert "bob raised EOFError: it calls input(), and standard input has no line left" in done.stderr


def test_labels_are_those_of_the_sdk():
    from netqasm.sdk.builder import LabelManager

    from qnet.programs.netqasm.compiling import Labels

    starts = ["LOOP", "IF_EXIT", "LOOP", "LOOP_EXIT", "LOOP", "", ""]
    assert list(map(Labels().new_label, starts)) == list(map(LabelManager().new_label, starts))


def test_a_freed_half_stays_in_the_peers_state_until_its_place_is_taken(tmp_path):
    alice = "epr.create_keep()[0].free()\nconn.flush()\nsocket.send('')\nsocket.recv()\nQubit(conn)\nconn.flush()"
    bob = """
        (half,) = epr.recv_keep()
        conn.flush()
        socket.recv()
        before = len(get_qubit_state(half, reduced_dm=False))
        socket.send("")
        time.sleep(0.1)
        return before, len(get_qubit_state(half, reduced_dm=False))
    """
    assert result(pair_app(tmp_path, alice, bob))["bob"] == [4, 2]
