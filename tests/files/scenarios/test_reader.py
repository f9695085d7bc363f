import copy
import re
from dataclasses import fields, replace
from pathlib import Path
from statistics import fmean

import pytest

from qnet.files import load_scenario, load_topology, parse_demand
from qnet.files.hardware import read_hardware
from qnet.files.parsing.locations import Problems
from qnet.files.scenarios.workload import PAPER_RATES
from qnet.model import PROFILES, Calibration, Demand, LinkHardware, NodeHardware, Settings
from tests.files.helpers import DEMAND, problems, scenario, write


def test_defaults():
    loaded = scenario(demands=[DEMAND, DEMAND | {"id": "keys"}, DEMAND])
    assert (loaded.settings, loaded.duration, loaded.seed) == (Settings(), 60, 1)
    assert [demand.id for demand in loaded.demands] == ["d0", "keys", "d2"]
    assert loaded.topology.node["A"].hardware == PROFILES["nv"].node
    assert load_scenario("star").name == "star"


def test_paths_are_relative_to_the_scenario(tmp_path):
    write(tmp_path, "nets/t.csv", "from,to,km\nA,B,3")
    loaded = load_scenario(write(tmp_path, "mine.toml", r"topology = 'nets\t.csv'"))
    assert (loaded.name, loaded.topology.links[0].length_km) == ("mine", 3)
    assert "did you mean 't.csv'" in problems(write(tmp_path, "s.toml", "topology = 'nets/tt.csv'"))[0]
    assert "leads back to itself" in problems(write(tmp_path, "s.toml", "topology = 's.toml'"))[0]


def test_every_mistake_is_reported_at_once_and_only_once(tmp_path):
    text = """\
        schedular = "joint"
        nodes = ["A", "B", "A",
                 "Controller"]
        links = [["A", "A"],
                 ["A", "Bb"]]
        [[demands]]
        src = "a"
        dst = "B"
        fidelty = 0.6
        rate = nan
        [[faults]]
        kind = "cut"
        link = ["A", "B"]
    """
    found = problems(write(tmp_path, "s.toml", text))
    assert [problem.partition("s.toml:")[2] for problem in found] == [
        "1: schedular: unknown key; did you mean 'scheduler'?",
        "2: nodes[2]: there is already a node called 'A'",
        "3: nodes[3]: the name 'Controller' is reserved for qnet's own controller; rename the node",
        "4: links[0]: links 'A' to itself",
        "5: links[1].b: there is no node 'Bb'; did you mean 'B'?",
        "7: demands[0].src: there is no node 'a'; did you mean 'A'?",
        "9: demands[0].fidelty: unknown key; did you mean 'fidelity'?",
        "10: demands[0].rate: must be a finite number, not nan",
        "13: faults[0].link: there is no link between 'A' and 'B'; A is linked to nothing",
    ]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slot": 0.2}, "at least 10 slots"),
        ({"confidence": 1}, "below 1"),
        ({"seed": 1, "Seed": 2}, "given twice"),
        ({"topology": {"nodes": ["@me"]}}, "reserved"),
        ({"topology": {"nodes": ["A"], "seed": 2}}, "belongs to the scenario"),
        ({"topology": {"nodes": ["A", "B"], "links": [["A", "B"], ["B", "A"]]}}, "already a link"),
        ({"topology": "symetric", "demands": [DEMAND]}, "did you mean 'symmetric'"),
        ({"demands": [DEMAND | {"dst": "R2"}]}, "is a repeater"),
        ({"demands": [DEMAND | {"dst": "A"}]}, "both 'A'"),
        ({"demands": [DEMAND | {"rate": None, "pairs": 5}]}, "needs a rate"),
        ({"demands": [DEMAND | {"pairs": 5, "within": 2}]}, "not both"),
        ({"demands": [DEMAND | {"start": 5, "stop": 5}]}, "after start"),
        ({"demands": [DEMAND | {"id": "d1"}, DEMAND]}, "from its position"),
        ({"hardware": {"storage_t1": 4}}, "at most twice T1"),
        ({"hardware": {"gate_error": 1.5}}, "at most 1"),
        ({"nodes": {"A": {"hardware": {"visibility": 1}}}}, "hardware of a link"),
        ({"nodes": {"A": {"calibration": {"period": 1, "duration": 1}}}}, "below the period"),
        ({"nodes": {"A": {"calibration": {"period": 1, "duration": 0.001}}}}, "at least a slot"),
        ({"nodes": {"A": {"calibration": {"period": 1, "duration": 0.999}}}}, "no slot"),
        ({"nodes": {"RR1": {"storage_qubits": 1}}}, "did you mean 'R1'"),
        ({"links": {"A,B": {"length_km": 1}}}, "no link between"),
        ({"links": {"A,R1": {"capabilities": [[0.9, 1e5]]}}}, "attempts a second"),
        ({"links": {"A,R1": {"capabilities": [[0.9, 1], [0.9, 2]]}}}, "listed twice"),
        ({"generate": {"fidelity": 0.6}}, "either load"),
        ({"generate": {"fidelity": 0.6, "load": 0.01}}, "below the smallest rate"),
        ({"generate": {"fidelity": 0.6, "load": 1, "ends": ["A"]}}, "two end nodes"),
        ({"generate": {"fidelity": 0.6, "arrival_rate": 1, "lifetime": 1}, "duration": None}, "need a count"),
    ],
)
def test_one_mistake_one_message(keys, cause):
    [problem] = problems({"topology": "symmetric", **keys})
    assert cause in problem


def test_every_hardware_field_can_be_set():
    values = {field.name: field.default or 1 for kind in (NodeHardware, LinkHardware) for field in fields(kind)}
    values |= {"bright_state": 0.1, "dark_counts": 1e-6, "device": None}
    assert read_hardware(values | {"device": "none"}, Problems().location()) == values


def test_hardware_stacks_and_single_parts_change():
    topology = scenario(
        hardware={"base": "nv-2019", "gate_error": 0.1, "storage_t2": "none"},
        nodes={
            "R1": {"hardware": {"move_error": 0.2}, "storage_qubits": 7, "calibration": {"period": 5, "duration": 1}},
            "*": {"storage_qubits": 4},
            "R2": {"hardware": "ideal"},
        },
        links=[{"a": "R2", "b": "R1", "length_km": 10, "hardware": {"visibility": 1}}],
    ).topology
    common = replace(PROFILES["nv-2019"].node, gate_error=0.1, storage_t2=None)
    a, r1, r2 = (topology.node[name] for name in ("A", "R1", "R2"))
    assert (a.hardware, r1.hardware, r2.hardware) == (common, replace(common, move_error=0.2), NodeHardware())
    assert (a.storage_qubits, r1.storage_qubits, r1.calibration) == (4, 7, Calibration(5, 1))
    changed = topology.adjacent["R1"]["R2"]
    assert changed.capabilities == replace(PROFILES["nv-2019"].link, visibility=1).capabilities(10)
    assert topology.adjacent["R1"]["R3"].capabilities[0] == (0.88, 14.16)


def test_a_topology_keeps_its_hardware_unless_told():
    ideal = load_topology("h", "ideal")
    assert load_topology(ideal) == ideal == load_scenario({"topology": ideal}).topology
    assert load_topology(ideal, "nv") == load_topology("h")


def test_settings_without_effect_are_told():
    notes = []
    source = {"topology": "h", "hardware": {"visibility": 1}, "faults": ["kill node=A at=99"]}
    load_scenario(source, note=notes.append)
    assert "visibility: has no effect" in notes[0] and "before 1 fault would start" in notes[1]


def test_overrides_reach_inside_and_leave_the_source_alone():
    source = {"topology": "h", "Hardware": "nv-2019", "demands": [DEMAND, DEMAND | {"id": "keys"}, DEMAND]}
    before = copy.deepcopy(source)
    loaded = load_scenario(
        source,
        {
            "hardware.gate_error": "1%",
            "hardware": "ideal",
            "demands.0.fidelity": 0.9,
            "demands.*.fidelity": 0.7,
            "demands.keys.rate": 3,
            "nodes.R1.hardware.move_error": 0.5,
            "links.*.length_km": 8,
            "duration": None,
        },
    )
    assert source == before and loaded.duration is None
    assert [(demand.fidelity, demand.rate) for demand in loaded.demands] == [(0.9, 1), (0.7, 3), (0.7, 1)]
    assert loaded.topology.node["R1"].hardware == NodeHardware(gate_error=0.01, move_error=0.5)
    assert {link.length_km for link in loaded.topology.links} == {8}
    assert load_scenario("h", {"topology": "star"}).topology == load_topology("star")


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("scheduler", "jiont", "did you mean 'joint'"),
        ("hardware.gate_eror", 0, "did you mean 'gate_error'"),
        ("demands.*.rate", -1, "at least 1e-09"),
        ("demands.2.rate", 1, "count from 0 to 1"),
        ("faults.0.at", 1, "lists no faults"),
        ("nodes.R9.role", "end", "no node 'R9'"),
        ("topology.nodes.0.role", "end", "not a table"),
    ],
)
def test_a_bad_override_names_the_option(key, value, cause):
    [problem] = problems({"topology": "h", "demands": [DEMAND, DEMAND]}, {key: value})
    assert problem.startswith(f"option {key}: ") and cause in problem


def test_parse_demand():
    demand = parse_demand(DEMAND | {"id": "=a\nb", "stop": None, "use": "Keep"}, load_topology("h"))
    assert demand == Demand("=a\nb", "A", "B", 0.6, 1, use="keep")


def test_a_batch_has_its_load_and_depends_only_on_the_seed():
    keys = {"generate": {"load": 100, "fidelity": [0.55, 0.6]}, "demands": [DEMAND | {"id": "d2"}]}
    demands = scenario(**keys).demands
    assert sum(demand.rate for demand in demands[1:]) == 100
    assert {demand.rate for demand in demands[1:]} == set(PAPER_RATES)
    assert [demand.id for demand in demands[:3]] == ["d2", "d1", "d3"]
    assert demands == scenario(**keys, hardware="ideal").demands != scenario(**keys, seed=2).demands


def test_arrivals_are_poisson_between_all_pairs():
    generate = {"arrival_rate": 4, "lifetime": 10, "fidelity": 0.6, "rate": 1, "max_wait": 2}
    demands = scenario(generate=generate, duration=1000).demands
    assert len(demands) == pytest.approx(4000, abs=4 * 4000**0.5)
    assert fmean(demand.stop - demand.start for demand in demands) == pytest.approx(10, rel=0.07)
    assert {demand.src + demand.dst for demand in demands} == {a + b for a in "ABCD" for b in "ABCD" if a != b}
    assert scenario(generate=generate | {"count": 9}, duration="forever").demands == demands[:9]


@pytest.mark.parametrize("page", ["reference/scenarios.md", "guides/topologies.md"])
def test_the_manuals_examples_load(tmp_path, page):
    text = (Path(__file__).parents[3] / "docs" / page).read_text()
    examples = re.findall(r"```(toml|csv)\n(.*?)```", text, re.DOTALL)
    assert examples
    for kind, example in examples:
        assert load_scenario(write(tmp_path, f"example.{kind}", example)).topology.links


def test_distributed_control_notes_what_it_ignores_and_refuses_faults_of_the_controller():
    keys, notes = {"topology": "h", "control": "distributed"}, []
    ignored = {"scheduler": "joint", "demands": [DEMAND | {"priority": 1}], "faults": ["skew node=A seconds=1"]}
    load_scenario(keys | ignored, note=notes.append)
    assert len(notes) == 2 and notes[0].endswith("scheduler, a demand's priority") and "skew" in notes[1]
    [problem] = problems(keys | {"faults": ["kill node=A", "drop link=A,controller"]})
    assert problem.startswith("faults[1]: there is no controller")
