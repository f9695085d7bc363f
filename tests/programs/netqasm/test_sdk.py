"""Applications that use the SDK in ways that its own examples do not."""

import sys
import threading
import time

import numpy as np
import pytest
import yaml
from pytest import approx

import qnet
from qnet import InputError, ProgramError
from qnet.programs import coordinator
from tests.programs.netqasm.helpers import bloch, matrix, overlap, pair_app, result, write


def link(fidelity, **hardware):
    links = [{"a": "alice", "b": "bob", "capabilities": [[fidelity, 1000]]}]
    return {"hardware": {"base": "ideal", **hardware}, "nodes": ["alice", "bob"], "links": links}


@pytest.mark.parametrize("compiler", ["None", "NVSubroutineTranspiler"])
def test_a_circuit_gives_the_state_that_its_matrices_give(tmp_path, compiler):
    body = f"""
        with NetQASMConnection(me, compiler={compiler}) as conn:
            a, b, c = Qubit(conn), Qubit(conn), Qubit(conn)
            a.H(); b.K(); c.rot_X(n=3, d=3); a.cnot(b); b.Y(); b.cphase(c); c.cnot(a); a.rot_Z(n=1, d=2); a.swap(c)
            state = get_qubit_state([a, b, c])
            a.measure(); b.reset(); c.reset(); b.X(); b.cnot(c)
            return state, b.measure(), c.measure(store_array=False)
    """
    state, *bits = result(write(tmp_path, alice=body))["alice"]
    i, x, y, z = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
    zero, one = np.diag([1, 0]), np.diag([0, 1])

    def on(a, b, c):
        return np.kron(a, np.kron(b, c))

    ket = on(x + z, y + z, np.cos(3 * np.pi / 16) * i - 1j * np.sin(3 * np.pi / 16) * x)[:, 0]
    cnot, cz, reverse = on(zero, i, i) + on(one, x, i), on(i, zero, i) + on(i, one, z), on(i, i, zero) + on(x, i, one)
    ket = on(np.diag([1, np.exp(1j * np.pi / 4)]), i, i) @ reverse @ cz @ on(i, y, i) @ cnot @ ket
    assert overlap(state, ket.reshape(2, 2, 2).transpose().ravel()) == approx(1)
    assert bits == [1, 1]


def test_loops_branches_and_measurements_in_other_bases(tmp_path):
    body = """
        from netqasm.sdk.constraint import ValueAtMostConstraint
        with NetQASMConnection(me) as conn:
            bits, total = conn.new_array(init_values=[1, 0, 1, 1]), conn.new_array(init_values=[0])
            copies = conn.new_array(4)
            with bits.enumerate() as (index, bit):
                q = Qubit(conn)
                with bit.if_eq(1):
                    q.X()
                total.get_future_index(0).add(q.measure(copies.get_future_index(index)))
            with conn.loop_until(50) as loop:
                q = Qubit(conn)
                q.H()
                last = q.measure()
                loop.set_exit_condition(ValueAtMostConstraint(last, 1))
            seen = []
            for axes in QubitMeasureAxes:
                q = Qubit(conn)
                q.X(); q.H()
                seen.append(q.measure(basis=QubitMeasureBasis.X, basis_rotation_axes=axes, inplace=True))
                q.S(); q.Z()
                seen.append(q.measure(basis=QubitMeasureBasis.Y, basis_rotation_axes=axes))
        return copies, total, last, seen
    """
    assert result(write(tmp_path, alice=body))["alice"] == [[1, 0, 1, 1], [3], 0, [1, 0] * 3]


def test_compiled_templates_and_subroutines_written_as_text(tmp_path):
    body = """
        from netqasm.lang.operand import Template
        from netqasm.lang.parsing import parse_text_subroutine
        with NetQASMConnection(me) as conn:
            q = Qubit(conn)
            q.rot_X(n=Template("n"), d=4)
            m = q.measure()
            subroutine = conn.compile()
            subroutine.instantiate(conn.app_id, {"n": 16})
            conn.commit_subroutine(subroutine)
            lines = ["# NETQASM 1.0", "# APPID 0"]
            lines += ["set Q0 1", "qalloc Q0", "init Q0", "x Q0", "meas Q0 M3", "ret_reg M3"]
            conn.commit_subroutine(parse_text_subroutine("\\n".join(lines)))
            return m, conn.shared_memory.get_register("M3")
    """
    assert result(write(tmp_path, alice=body))["alice"] == [1, 1]


@pytest.mark.parametrize("options", ["", "max_qubits=1", "compiler=NVSubroutineTranspiler"])
def test_every_way_to_ask_for_pairs_gives_both_ends_the_same_bits(tmp_path, options):
    body = """
        bits = conn.new_array(8)
        with epr.{0}_context(number=8, sequential=True) as (q, pair):
            q.H()
            q.measure(bits.get_future_index(pair))
        conn.flush()
        conn.builder.inactivate_qubits()
        with conn.loop(3) as index:
            epr.{0}_keep()[0].measure(bits.get_future_index(index))
        more = [q.measure() for _ in range(2) for q in epr.{0}_keep({1})]
        return bits, more
    """
    number = 1 if options == "max_qubits=1" else 3
    done = result(pair_app(tmp_path, body.format("create", number), body.format("recv", number), options))
    assert done["alice"] == done["bob"] and set(done["alice"][0]) == {0, 1} and len(done["alice"][1]) == 2 * number


def test_measuring_directly(tmp_path):
    alice = """
        return [
            [each.raw_measurement_outcome for each in epr.create_measure(10, **basis)]
            for basis in (
                dict(basis_local=EprMeasBasis.X, basis_remote=EprMeasBasis.MX,
                     rotation_axes_remote=QubitMeasureAxes.ZXZ),
                dict(rotations_local=(0, 5, 0), rotations_remote=(0, 5, 0)),
                dict(basis_local=EprMeasBasis.X),
                dict(random_basis_local=RandomBasis.XZ, random_basis_remote=RandomBasis.CHSH),
            )
        ]
    """
    bob = "return [[each.raw_measurement_outcome for each in epr.recv_measure(10)] for _ in range(4)]"
    differ = np.bitwise_xor(*result(pair_app(tmp_path, alice, bob)).values()).sum(axis=1)
    assert differ[0] == 10 and differ[1] == 0 and 0 < differ[2] < 10 and 0 < differ[3] < 10


def test_remote_state_preparation_and_psi_plus(tmp_path):
    alice = """
        made = epr.create_rsp(4, rotations_local=(0, 3, 0))
        return [each.raw_measurement_outcome for each in made], [q.measure() for q in epr.create_keep(3)]
    """
    bob = """
        states = []
        for q in epr.recv_rsp(4):
            states.append(get_qubit_state(q))
            q.free()
        return states, [q.measure() for q in epr.recv_keep(3, expect_phi_plus=False, expect_psi_plus=True)]
    """
    (outcomes, ours), (states, theirs) = result(pair_app(tmp_path, alice, bob)).values()
    for outcome, state in zip(outcomes, states, strict=True):
        assert overlap(state, bloch(0, np.pi * (outcome - 3 / 16))) == approx(1)
    assert np.bitwise_xor(ours, theirs).tolist() == [1, 1, 1]


def test_a_creator_goes_on_before_its_pair_is_received(tmp_path):
    """Bob waits first for Alice, and then for Charlie, who both act only once Alice has her pair."""
    alice = """
        epr, sockets = EPRSocket("bob"), [Socket(me, "bob"), Socket(me, "charlie")]
        with NetQASMConnection(me, epr_sockets=[epr]) as conn:
            for socket in sockets:
                bits = [q.measure() for q in epr.create_keep(2)]
                conn.flush()
                socket.send_structured(StructuredMessage("bits", bits))
    """
    bob = """
        epr, seen = EPRSocket("alice"), []
        with NetQASMConnection(me, epr_sockets=[epr]) as conn:
            for peer in ("alice", "charlie"):
                told = Socket(me, peer).recv_structured().payload
                seen.append([told, [q.measure() for q in epr.recv_keep(2)]])
                conn.flush()
        return seen
    """
    charlie = 'Socket(me, "bob").send_structured(Socket(me, "alice").recv_structured())'
    seen = np.array(result(write(tmp_path, alice=alice, bob=bob, charlie=charlie))["bob"])
    assert (seen[:, 0] == seen[:, 1]).all() and seen.any()


def test_both_ends_create_at_once_on_crossed_sockets_and_connect_again(tmp_path):
    body = """
        bits = []
        for _ in range(3):
            sockets = [EPRSocket("{0}", 0, 1), EPRSocket("{0}", 1, 0)][::{1}]
            with NetQASMConnection(me, epr_sockets=sockets):
                made = [epr.create_keep()[0] for epr in sockets]
                got = [epr.recv_keep()[0] for epr in sockets]
                bits += [q.measure() for q in {2}]
        return bits
    """
    alice, bob = body.format("bob", 1, "made + got"), body.format("alice", -1, "got + made")
    done = result(write(tmp_path, alice=alice, bob=bob))
    assert done["alice"] == done["bob"] and set(done["alice"]) == {0, 1}


def test_many_sockets_to_one_peer_fit_and_one_that_is_never_answered_does_no_harm(tmp_path):
    body = """
        sockets = [EPRSocket("{}", i, i) for i in range({})]
        with NetQASMConnection(me, epr_sockets=sockets):
            return [epr.{}_keep()[0].measure() for epr in sockets[:6]]
    """
    folder = write(tmp_path, alice=body.format("bob", 7, "create"), bob=body.format("alice", 6, "recv"))
    for done in qnet.run_app(folder, rounds=2)["results"]:
        assert done["alice"] == done["bob"] and len(done["bob"]) == 6


def test_a_flush_that_does_not_block(tmp_path):
    alice = """
        socket.recv()
        return epr.create_keep()[0].measure(), ["sent", "flushed"]
    """
    bob = """
        m, order = epr.recv_keep()[0].measure(), []
        conn.flush(block=False, callback=lambda: order.append("flushed"))
        socket.send("go")
        order.append("sent")
        conn.block()
        return m, order
    """
    done = result(pair_app(tmp_path, alice, bob))
    assert done["alice"] == done["bob"]


def test_min_fidelity_all_at_end_goes_by_the_pairs_and_their_decay(tmp_path):
    body = """
        qubits = epr.{}_keep(2, min_fidelity_all_at_end=80, max_tries=3)
        conn.flush()
        return [int(q.entanglement_info.sequence_number) for q in qubits]
    """
    folder = pair_app(tmp_path, body.format("create"), body.format("recv"))
    assert result(folder, link(0.9, storage_t2=2), rate=10) == {"alice": [0, 1], "bob": [0, 1]}
    cut = link(0.9, storage_t2=2) | {"faults": ["cut link=alice,bob at=1.05 duration=0.2"]}
    assert result(folder, cut, rate=10) == {"alice": [2, 3], "bob": [2, 3]}
    with pytest.raises(ProgramError, match=r"min_fidelity_all_at_end=80 was not met.*0\.700.*--fidelity"):
        result(folder, link(0.7), rate=10)


def test_a_socket_that_names_a_fidelity_asks_the_network_for_it(tmp_path):
    folder = pair_app(tmp_path, "epr.create_keep()", "epr.recv_keep()", epr="min_fidelity=85")
    assert qnet.run_app(folder, link(0.9))["demands"][0]["asked"]["fidelity"] == 0.85


def test_polling_sleeping_timeouts_and_callbacks_use_emulated_time(tmp_path):
    alice = """
        from netqasm.sdk import ThreadSocket
        first, second = ThreadSocket("left", "right"), Socket(me, "Bob", socket_id=1)
        time.sleep(0.2)
        first.send("one")
        time.sleep(30)
        second.send("two")
    """
    bob = """
        heard, polls = [], 0
        class Listener(Socket):
            def recv_callback(self, msg):
                heard.append(msg)
        first, second = Socket("right", "left", timeout=1), Listener(me, "alice", socket_id=1, use_callbacks=True)
        while not heard:
            try:
                heard.append(first.recv(block=False))
            except RuntimeError:
                polls += 1
        try:
            first.recv(timeout=5)
        except TimeoutError:
            heard.append("nothing")
        first.wait()
        return heard, polls, first.connected
    """
    wall_sleep, summary = time.sleep, qnet.run_app(write(tmp_path, alice=alice, bob=bob))
    assert summary["results"][0]["bob"] == [["one", "nothing", "two"], approx(20, abs=1), False]
    assert summary["emulated_seconds"] == approx(30.2, abs=0.01) and time.sleep is wall_sleep


def test_broadcast_and_the_application_logger(tmp_path):
    body = """
        from netqasm.logging.output import get_new_app_logger
        channel = BroadcastChannel(me, [role for role in "abc" if role != me])
        channel.send(me.upper())
        get_new_app_logger(app_name=me, log_config=app_config.log_config).log(f"{me} has sent")
        return sorted(channel.recv() for _ in range(2))
    """
    done = result(write(tmp_path / "app", a=body, b=body, c=body), rounds=2, out=tmp_path / "run")
    assert done["b"] == [["a", "A"], ["c", "C"]]
    for role in "abc":
        log = yaml.safe_load((tmp_path / f"run/logs/{role}_app_log.yaml").read_text())
        assert [entry["LOG"] for entry in log] == [f"{role} has sent"] * 2


def test_a_pair_stays_whole_after_the_other_role_has_returned(tmp_path):
    alice = """
        q = epr.create_keep()[0]
        conn.flush()
        socket.wait()
        time.sleep(1)
        q.X()
        return get_qubit_state(q, reduced_dm=False), get_qubit_state(q), q.remote_entangled_node
    """
    whole, half, node = result(pair_app(tmp_path, alice, "epr.recv_keep()"))["alice"]
    assert overlap(whole, [0, 1, 1, 0]) == approx(1) and matrix(half) == approx(np.eye(2) / 2) and node == "bob"


@pytest.mark.parametrize(
    ("alice", "bob", "message"),
    [
        ("epr.recv_keep()", "epr.recv_keep()", "both receive on EPR socket alice:0–bob:0"),
        ("epr.create_keep()", "epr.recv_measure()", "alice creates a pair to keep, but bob calls recv_measure"),
        ("socket.recv()", "socket.recv()", r"wait for each other.*alice waits for a message from bob \(socket 0\)"),
        ("Socket(me, 'bob', 7).send('')", "pass", "alice waits for bob to open socket 7"),
        ("socket.recv()", "pass", "bob closed the session before it sent"),
        ("while True:\n try: socket.recv(block=False)\n except Exception: pass", "pass", "bob closed the session"),
        ("socket.send(1)", "pass", "a socket sends a str, not a int"),
        ("Socket(me, 'bop')", "pass", "there is no role 'bop'; did you mean 'bob'"),
        ("[Qubit(conn) for _ in range(6)]", "pass", "max_qubits=5, and qubit 6 is asked for"),
        ("q = Qubit(conn); q.measure(); get_qubit_state(q)", "pass", "measured or freed"),
        ("epr.create_keep(2, lambda *_: None, True)", "epr.recv_keep(2)", "has to measure or free each half"),
        ("time.sleep(1e300)", "pass", r"the time to sleep .* not 1e\+300"),
        ("import os; os._exit(0)", "pass", r"alice raised SystemExit: it called os._exit\(0\)"),
        (
            "from netqasm.lang.ir import BreakpointAction as B; conn.insert_breakpoint(B.DUMP_GLOBAL_STATE)",
            "pass",
            "does not support DUMP_GLOBAL_STATE",
        ),
        (
            "import concurrent.futures as f\nwith f.ThreadPoolExecutor() as pool: pool.submit(socket.send, '')",
            "pass",
            "does not support using the SDK from a thread",
        ),
    ],
)
def test_what_goes_wrong_is_named_and_leaves_no_thread(tmp_path, monkeypatch, alice, bob, message):
    monkeypatch.setattr(coordinator, "_DEADLOCK_GRACE", 0.01)
    with pytest.raises(ProgramError, match=message):
        result(pair_app(tmp_path, alice, bob))
    for thread in threading.enumerate():
        if thread.name in ("alice", "bob"):
            thread.join(10)
            assert not thread.is_alive()


def test_imports_that_cannot_work_say_why(tmp_path, monkeypatch):
    (tmp_path / "app_alice.py").write_text("import netsquid.components\ndef main(): ...")
    with pytest.raises(InputError, match=r"app_alice\.py: qnet does not have netsquid.components"):
        result(tmp_path)
    for name in [name for name in sys.modules if name.partition(".")[0] == "netqasm"]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "netqasm", None)
    with pytest.raises(InputError, match=r"pip install .*'netqasm"):
        result(write(tmp_path, alice="pass"))
