"""qnet's own parts give the same deliveries over the protocol as when they are built in."""

import io

import pytest

import qnet
from qnet.external.schedules import InstallChecker, join
from qnet.external.serve import serve as serve_lines
from qnet.trace.file import TraceFile
from qnet.wire.codec import decode
from tests.emulation.test_drivers import STORMY
from tests.external.helpers import DEVICE, LINE, ROOT, serve
from tests.helpers import by_id, chain, deliveries, demand, run


def test_served_nodes_give_the_same_deliveries_under_distributed_control(tmp_path):
    scenario = LINE | {"control": "distributed", "demands": [demand(pairs=4)]}
    qnet.run(scenario, out=tmp_path / "in")
    qnet.run(scenario, out=tmp_path / "out", external=dict.fromkeys("AB", serve("node")))
    assert deliveries(tmp_path / "out") == deliveries(tmp_path / "in") != []


@pytest.mark.parametrize(("provision", "node", "device"), [("confidence", "C", "R1"), ("adaptive", "R1", "C")])
def test_every_served_part_gives_the_same_deliveries_under_every_fault(tmp_path, provision, node, device):
    scenario = STORMY | {"provision": provision}
    built_in = run(scenario, tmp_path / "in")
    parts = {node: serve("node")} | ({"controller": serve("controller")} if provision == "adaptive" else {})
    outside = run(scenario, tmp_path / "out", external=parts, external_device={device: serve("device")})
    assert deliveries(tmp_path / "out") == deliveries(tmp_path / "in") != []
    assert outside["demands"] == built_in["demands"]


def test_a_program_runs_at_a_served_node_only_with_its_own_device():
    app = ROOT / "examples" / "teleport"
    network = {"topology": chain(["alice", "bob"]), "hardware": "ideal"}
    results = qnet.run_app(app, network, rounds=2)["results"]
    assert qnet.run_app(app, network, rounds=2, external={"bob": serve("node", "--own-device")})["results"] == results
    with pytest.raises(qnet.RunError, match="use `qnet serve node --own-device`"):
        qnet.run_app(app, network, external={"bob": serve("node")})


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_the_example_device_gives_the_outcomes_of_a_noiseless_emulated_one(tmp_path, provision):
    scenario = LINE | {"provision": provision, "duration": 8, "faults": ["cut link=A,R at=3.03 duration=1"]}
    run(scenario, tmp_path / "in")
    summary = run(scenario, tmp_path / "out", external_device=dict.fromkeys("AR", DEVICE))
    assert deliveries(tmp_path / "out") == deliveries(tmp_path / "in") != []
    assert by_id(summary)["ab"]["fidelity"]["measured"] is None


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_the_parts_of_our_own_schedules_pass_and_join_into_the_planners_flows(tmp_path, provision):
    demands = [demand(rate=1, use="keep"), demand("C", "D", fidelity=0.7, rate=0.02)]
    scenario = qnet.load_scenario({"topology": "symmetric", "provision": provision, "duration": 1, "demands": demands})
    run(scenario, tmp_path)
    records = [
        (to, decode(kind, body))
        for _, _, _, to, kind, _, _, body in TraceFile(tmp_path)
        if kind in ("install", "epoch")
    ]
    checker, parts = InstallChecker(scenario.topology), {}
    for node, install in records[:-1]:
        for index in checker.check(node, install):
            parts.setdefault(install.parts[index].demand, {})[node] = install.parts[index]

    def shape(flow):
        return {
            starts: (
                p.fidelity,
                p.span,
                [(op.kind, set(op.nodes), set(op.inputs), set(op.uses), set(op.holds)) for op in p.ops],
            )
            for p, starts in flow.instances
        }

    assert {name: shape(join(each)) for name, each in parts.items()} == {
        f.demand: shape(f) for f in records[-1][1].flows
    }
    assert len(parts) == 2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("hello", "line 1 of standard input: JSON is malformed"),
        ('{"type": "step", "now": 0}', "the first line must be an `init`"),
        ('{"type": "init", "format": 2}', "this qnet speaks format 1"),
        ('{"type": "init", "format": 1, "role": "node"}', "it is asked to be a node"),
    ],
)
def test_serve_names_what_is_wrong_with_its_input(line, cause):
    with pytest.raises(qnet.InputError, match=cause):
        serve_lines("controller", [line.encode()], io.BytesIO().write)
