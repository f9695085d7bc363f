"""SquidASM scripts through `qnet app`, against closed forms."""

import json
from math import exp
from pathlib import Path
from textwrap import dedent

import pytest
from pytest import approx

import qnet
from tests.trace.runs import command

EXAMPLE = Path(__file__).parents[3] / "examples/squidasm"
HEAD = '''\
import json, sys
import netsquid as ns
import numpy as np
from netqasm.sdk import Qubit
from squidasm.run.stack.config import *
from squidasm.run.stack.run import run
from squidasm.sim.stack.program import Program, ProgramMeta
from squidasm.util import *
from squidasm.util.routines import *

def program(body, *peers):
    """From a generator that takes the context, its connection, and the sockets to its first peer."""
    class Made(Program):
        meta = ProgramMeta("made", list(peers), list(peers), 2)
        def run(self, c):
            sockets = [(c.csockets[peer], c.epr_sockets[peer]) for peer in peers[:1]] or [(None, None)]
            return (yield from body(c, c.connection, *sockets[0]))
    return Made()

def both(config, alice, bob, times=1):
    return run(config, {"Alice": program(alice, "Bob"), "Bob": program(bob, "Alice")}, times)

def measured(take):
    def body(c, conn, socket, epr):
        m = getattr(epr, take)()[0].measure()
        yield from conn.flush()
        return int(m)
    return body

def idle(*_):
    yield from ()

def show(value):
    print(json.dumps(value))
'''


@pytest.fixture
def script(tmp_path, capsys, monkeypatch):
    """Runs the text, and returns the status, what it showed, and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        Path("script.py").write_text(HEAD + dedent(text))
        status, out, err = command(capsys, "app", "script.py", "--out", "run", "--force", *options)
        return status, json.loads(out) if out else None, err

    return run


def test_the_example_teleports_with_the_fidelity_of_theory(tmp_path, capsys):
    status, out, _ = command(capsys, "app", EXAMPLE, "--out", tmp_path)
    fidelities = [float(line.split()[5]) for line in out.splitlines()]
    # The memories' dephasing over less than a millisecond takes about 2% of what is above one half.
    assert status == 0 and fidelities == approx([0.5 + 0.98 * (4 * f - 1) / 6 for f in (0.7, 0.85, 1)], abs=0.005)
    assert [qnet.audit(folder)["violations"] for folder in (tmp_path, *tmp_path.glob("earlier/*"))] == [[]] * 3


def test_a_depolarising_link_has_its_fidelity_and_its_times(script):
    status, (fidelity, times), _ = script(
        """
        def alice(c, conn, socket, epr):
            began, (half,) = ns.sim_time(), epr.create_keep()
            yield from conn.flush()
            state = get_qubit_state(half, "Alice", full_state=True)
            return state[np.ix_([0, 3], [0, 3])].sum().real / 2, began
        def bob(c, conn, socket, epr):
            epr.recv_keep()
            yield from conn.flush()
        config = create_two_node_network(link_noise=0.4, link_delay=50_000)
        config.links[0].cfg.prob_success = 0.5
        ours, _ = both(config, alice, bob, 4)
        show([ours[0][0], [began for _, began in ours]])
        """,
        "--formalism=dm",
    )
    assert status == 0 and fidelity == approx(0.7)
    assert times[0] == 0 and times[3] - times[2] == approx(100_000)  # no wait for admission; t_cycle / prob_success


@pytest.mark.parametrize("formalism", ["DM", "KET"])
def test_t1_t2_and_gate_noise_have_their_closed_forms(script, formalism):
    times = 1 if formalism == "DM" else 80
    status, (excited, coherence, parity, waited), _ = script(f"""
        def alice(c, conn, socket, epr):
            one, plus, control, target = (Qubit(conn) for _ in range(4))
            one.X(), plus.H(), control.cnot(target)
            yield from conn.flush()
            parity, began = get_qubit_state([control, target])[0, 0].real, ns.sim_time()
            socket.send(None)
            yield from socket.recv()
            return get_qubit_state(one)[1, 1].real, get_qubit_state(plus)[0, 1].real, parity, ns.sim_time() - began
        def bob(c, conn, socket, epr):
            socket.send((yield from socket.recv()))
        config = create_two_node_network(qdevice_noise=0.2, clink_delay=1e6, link_delay=1e7)
        device = config.stacks[0].qdevice_cfg
        device.T1, device.T2 = 2e6, 3e6
        ns.set_qstate_formalism(ns.QFormalism.{formalism})
        show(np.mean(both(config, alice, bob, {times})[0], axis=0).tolist())
    """)
    # As in NetSquid, a density matrix relaxes to |0⟩, and a state vector to the fully mixed state.
    relaxed = 0.9 * exp(-1) if formalism == "DM" else 0.5 + 0.4 * exp(-1)
    assert status == 0 and waited == 2e6
    assert [excited, coherence, parity] == approx([relaxed, 0.4 * exp(-2 / 3), 0.81], abs=1e-6 if times == 1 else 0.15)


def test_a_line_of_unlike_links_makes_a_ghz_state_and_results_follow_the_stacks(script):
    status, results, _ = script("""
        names = ["D", "A", "C", "B", "idle"]
        def member(down, up):
            def body(c, conn, *_):
                ends = [table.get(peer) for table in (c.epr_sockets, c.csockets) for peer in (down, up)]
                qubit, _ = yield from create_ghz(conn, *ends, do_corrections=True)
                m = qubit.measure()
                yield from conn.flush()
                return [c.app_id, int(m)]
            return program(body, *filter(None, (down, up)))
        links = [
            LinkConfig(stack1=a, stack2=b, typ="perfect", cfg={"state_delay": delay})
            for a, b, delay in zip(names, names[1:], (10_000, 70_000, 30_000))
        ]
        config = StackNetworkConfig(stacks=list(map(StackConfig.perfect_generic_config, names)), links=links)
        line = [None, *names[:4], None]
        show(run(config, {line[i]: member(line[i - 1], line[i + 1]) for i in (4, 3, 2, 1)}, num_times=8))
    """)
    assert status == 0 and results[:4] == [results[0]] * 4 and results[4] == []
    assert [number for number, _ in results[0]] == list(range(8)) and {bit for _, bit in results[0]} == {0, 1}


def test_the_routines_do_a_remote_gate_and_exchange_a_key(script):
    pytest.importorskip("bitarray")
    status, (alice, bob), _ = script("""
        from squidasm.util.qkd_routine import QKDRoutine
        def end(peer, gate):
            def body(c, conn, *_):
                qubit = Qubit(conn)
                if peer == "Bob":
                    qubit.X()
                yield from gate(c, peer, qubit)
                key, errors = yield from QKDRoutine.run(c, peer, peer == "Bob", 24, 4)
                return get_qubit_state(qubit)[1, 1].real, key.to01(), errors
            return body
        ends = end("Bob", distributed_CNOT_control), end("Alice", distributed_CNOT_target)
        show([results[0] for results in both(create_two_node_network(), *ends)])
    """)
    assert status == 0 and alice[0] == approx(1) == bob[0] and alice[1:] == bob[1:] and len(bob[1]) > 2 > bob[2] == 0


def test_runs_differ_from_each_other_and_repeat_with_the_seed(script):
    text = """
        config, ends = create_two_node_network(), (measured("create_keep"), measured("recv_keep"))
        first, second = both(config, *ends, 12), both(config, *ends, 12)
        ns.set_random_state(seed=int(sys.argv[1]))
        show([first, second, both(config, *ends, 12)])
    """
    status, (first, second, third), _ = script(text, "--seed=5", "--", "5")
    assert status == 0 and first[0] == first[1] != second[0] and third == first


def test_the_same_script_runs_on_a_repeater_network_with_a_fault(script):
    options = ["--scenario=symmetric", "--role=Alice=A", "--role=Bob=B", "--set=hardware=ideal", "--fidelity=0.6"]
    text = 'show(both(create_two_node_network(), measured("create_keep"), measured("recv_keep"), 6))'
    status, summary, err = script(text, *options, "--fault=kill node=R1 at=2 duration=3", "--json")
    assert status == 0 and len(summary["results"]) == 6 and summary["runs"] == 1 and "\n[[" in err
    assert summary["faults"][0]["pairs_lost"] > 0


def test_an_instant_message_is_read_before_its_senders_next_measurement(script):
    status, (_, sizes), _ = script("""
        def alice(c, conn, socket, epr):
            (half,) = epr.create_keep()
            yield from conn.flush()
            socket.send("look"), half.measure()
            yield from conn.flush()
        def bob(c, conn, socket, epr):
            (half,) = epr.recv_keep()
            yield from conn.flush()
            yield from socket.recv()
            return len(get_qubit_state(half, "Bob", full_state=True))
        show(both(create_two_node_network(), alice, bob, 2))
    """)
    assert (status, sizes) == (0, [4, 4])


def test_a_program_that_outlives_its_peer_has_fewer_results(script):
    status, results, err = script("""
        def server(c, conn, socket, epr):
            while True:
                yield from socket.recv()
        show(both(create_two_node_network(), idle, server, 2))
    """)
    assert (status, results) == (0, [[None, None], []]) and "Bob waited for a program that had ended" in err


NETWORK = "create_two_node_network()"


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ("from netsquid.components import Clock", 2, "qnet does not have netsquid.components. NetSquid's components"),
        ("from squidasm.util import get_qubit_stat", 2, "did you mean 'get_qubit_state'"),
        ("from squidasm.util import LogManager", 2, "it has squidasm.sim.stack.common.LogManager"),
        ("ns.sim_run()", 2, "qnet does not have netsquid.sim_run"),
        (f"run({NETWORK}, {{'Alise': program(idle)}})", 2, "no stack 'Alise'; did you mean 'Alice'"),
        ("both(create_two_node_network(link_noise=2), idle, idle)", 2, "links[0].cfg.fidelity: it must be a number"),
        (f"run({NETWORK}, {{'Alice': program(measured('create_keep'), 'Bob')}})", 2, "but Bob has no program"),
        (f"both({NETWORK}, *[lambda c, conn, s, e: s.recv()] * 2)", 1, "the programs wait for each other"),
        (f"both({NETWORK}, idle, lambda *_: (1 / 0 for _ in 'x'))", 1, "ZeroDivisionError"),
        (f"both({NETWORK}, idle, lambda c, conn, *_: iter([conn.flush()]))", 2, "waits with `yield from`"),
        ("sys.exit(3)", 3, ""),
    ],
)
def test_what_goes_wrong_is_named_at_its_line(script, text, status, message):
    got, _, err = script(text)
    assert got == status and message in err and "/qnet/programs/" not in err


def test_a_configuration_is_a_topology(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("""
        stacks:
          - {name: A, qdevice_typ: generic, qdevice_cfg: {T1: 0, T2: 1e6, num_qubits: 3, speed: 1}}
          - {name: B, qdevice_typ: nv}
          - {name: C, qdevice_typ: generic}
        links:
          - {stack1: A, stack2: B, typ: depolarise, cfg: {fidelity: 0.85, t_cycle: 1e4, prob_success: 0.1}}
          - {stack1: B, stack2: C, typ: heralded, cfg: {length: 40, p_loss_init: 0.5, visibility: 0.9}}
    """)
    notes = []
    topology = qnet.load_scenario(path, note=notes.append).topology
    (a, b, c), (depolarising, heralded) = (node.hardware for node in topology.nodes), topology.links
    assert (a.storage_t1, a.storage_t2, b.readout_error_0, c.two_qubit_gate_time) == (None, 1e-3, 0.05, 1e-4)
    assert depolarising.capabilities == (approx((0.85, 1e4)),) and topology.node["A"].application_qubits == 3
    # Each photon arrives with the chance 0.5·10^−0.5, half of the Bell states herald, and an attempt takes 0.2 ms.
    assert heralded.capabilities == (approx((0.95, 0.025 / 2 / 2e-4)),) and heralded.length_km == 40
    assert any("speed" in note for note in notes) and any("carbon" in note for note in notes)


def test_netsquids_qubits_agree_with_theory(script):
    status, values, _ = script("""
        from netsquid.qubits import DMState, assign_qstate, create_qubits, ket2dm, ketstates, operate, operators
        from netsquid.qubits.dmutil import dm_fidelity
        a, b = create_qubits(2)
        operate(b, operators.H), operate([b, a], ns.CNOT), operate(a, operators.create_rotation_op(np.pi, (0, 0, 1)))
        bell, half = ns.qubits.fidelity([a, b], ketstates.b10), ns.qubits.fidelity(a, ns.s0)
        assign_qstate([a], np.diag([0.9, 0.1]))
        mixed = DMState(create_qubits(1), np.eye(2) / 2).fidelity(ketstates.h1, squared=True)
        show([bell, half, dm_fidelity(a.qstate.qrepr.dm, np.diag([0.1, 0.9])), mixed, ket2dm(ns.y0)[1, 0].imag])
    """)
    assert status == 0 and values == approx([1, 0.5**0.5, 0.6, 0.5, 0.5])
