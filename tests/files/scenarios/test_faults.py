import pytest

from qnet.errors import InputError
from qnet.files import load_topology, parse_fault
from qnet.model import Fault

NAMES = ["R1", "R2", "Den Haag", "'s-Hertogenbosch", "Washington, DC"]
TOPOLOGY = load_topology({"nodes": NAMES, "links": [["R1", other] for other in NAMES[1:]]})


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("kill node=R1 at=10 duration=3", Fault("kill", 10, 3, "R1")),
        ("Pause NODE = Controller at=10 ms", Fault("pause", 0.01, node="controller")),
        ('kill node="Den Haag" at=1', Fault("kill", 1, node="Den Haag")),
        (["cut", "link=Den Haag, R1"], Fault("cut", link=("Den Haag", "R1"))),
        ("kill node=Den Haag mtbf=1 min mttr=2", Fault("kill", node="Den Haag", mtbf=60, mttr=2)),
        ("cut link=R1-R2", Fault("cut", link=("R1", "R2"))),
        ({"kind": "partition", "nodes": ["controller", "R1"]}, Fault("partition", nodes=("controller", "R1"))),
        ("drop probability=20% type=Heartbeat", Fault("drop", probability=0.2, type="heartbeat")),
    ],
)
def test_forms(source, fault):
    assert parse_fault(source, TOPOLOGY) == fault


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_fault_reads_back_from_its_text(name):
    for fault in (
        Fault("kill", node=name),
        Fault("degrade", link=(name, "R1"), rate=0.0),
        Fault("partition", nodes=("R1", name)),
        Fault("delay", spread=1e-5, node=name, probability=0.5),
        Fault("skew", node=name, seconds=-0.5),
    ):
        assert parse_fault(str(fault), TOPOLOGY) == fault == parse_fault(fault, TOPOLOGY)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("", "kind is missing"),
        ("kil node=R1", "did you mean 'kill'"),
        ("kill R1", "key=value"),
        ("kill", "node is missing"),
        ("kill nod=R1", "did you mean 'node'"),
        ("kill node=r2", "did you mean 'R2'"),
        ("kill node=R1 node=R2", "twice"),
        ("kill node=R1 at=-1", "at least 0"),
        ("kill node='R1", "quot"),
        ("drop node=", "no value"),
        ("cut", "link or station is missing"),
        ("cut station=hub", "no links of this network share one"),
        ("degrade node=R1 link=R1,R2 fidelity=0.9", "not both"),
        ("cut link=R1", "two nodes"),
        ("cut link=R2,Den Haag", "R2 is linked to R1"),
        ("degrade link=R1,R2", "needs fidelity or rate"),
        ("degrade link=R1,R2 fidelity=1.1", "at most 1"),
        ("delay", "needs seconds or spread"),
        ("delay seconds=-1", "at least 0"),
        ("skew node=controller seconds=1", "reference"),
        ("drop type=hartbeat", "did you mean 'heartbeat'"),
        ("kill node=R1 every=5", "needs a duration"),
        ("kill node=R1 every=5 duration=5", "longer than the duration"),
        ("kill node=R1 every=5 duration=-1", "above 0"),
        ("kill node=R1 every=5 mtbf=5 duration=1", "not both"),
        ("kill node=R1 mtbf=5", "needs mttr"),
        ("kill node=R1 mttr=5", "goes with mtbf"),
        ("kill node=R1 mtbf=5 mttr=1 duration=1", "not both"),
        ("kill node=R1 mtbf=0 mttr=1", "at least 0.001"),
        (Fault("kill", node="R1", spread=1), "spread: unknown key"),
    ],
)
def test_mistakes(source, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_fault(source, TOPOLOGY)
    assert len(caught.value.problems) == 1
