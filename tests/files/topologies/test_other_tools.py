"""Files as spreadsheets, yEd, Gephi, igraph and networkx write them. A length is right, or the file is refused."""

import json

import networkx as nx
import numpy as np
import pytest
import topohub

from qnet.files import load_scenario, load_topology
from qnet.files.topologies.formats.export import WRITERS, export_topology
from tests.files.helpers import lengths, problems, with_notes, write

RIGHT = {("Mill", "Dock"): 21.5, ("Dock", "Yard"): 0.6}
KM, METRES = "Mill,Dock,21.5\nDock,Yard,0.6", "Mill,Dock,21500\nDock,Yard,600"
NEAR = "lon 5.0 lat 52.0", "lon 5.0 lat 52.1"  # 11.12 km apart


def gml(edge, a="", b="", graph=""):
    nodes = f'node [ id 0 label "Mill" {a} ] node [ id 1 label "Dock" {b} ]'
    return f"graph [ {graph} {nodes}\nedge [ source 0 target 1 {edge} ] ]"


def yed(*body):
    keys = '<key for="node" id="n" yfiles.type="nodegraphics"/><key for="edge" id="e" yfiles.type="edgegraphics"/>'
    return f'<graphml xmlns:y="y">{keys}<graph>{"".join(body)}</graph></graphml>'


def yed_node(key, label, inside=""):
    drawing = f'<data key="n"><y:ShapeNode><y:NodeLabel>{label}<y:LabelModel/></y:NodeLabel></y:ShapeNode></data>'
    return f'<node id="{key}">{drawing}{inside and f"<graph>{inside}</graph>"}</node>'


def yed_edge(a, b, *labels):
    drawing = "".join(f"<y:EdgeLabel>{label}</y:EdgeLabel>" for label in labels)
    return f'<edge source="{a}" target="{b}"><data key="e"><y:Arc>{drawing}</y:Arc></data></edge>'


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"from,to,{heading}\n{KM}"
            for heading in ("Cable length", "Longueur", "Trasse [km]", "route_km", "Faserlänge")
        ),
        *(f"from,to,{heading}\n{METRES}" for heading in ("Afstand in meter", "SpanLength_m", "Lunghezza (m)")),
        f"Skąd,Dokąd,Długość [m]\n{METRES}",
        f"Harbour ring,rev B,June\n{KM}",
        f"Harbour ring,rev B\nSurveyed,by us,twice\nHier,Dort,Wieviel (m)\n{METRES}",
        f"Harbour ring,rev B\n{KM}",
        f"Harbour ring (all lengths in metres)\nfrom,to,length\n{METRES}",
        f"# distances in m\n{METRES}",
        f"from,to,Fibre span\n-,-,[m]\n{METRES}",
        "from,to,length,unit\nMill,Dock,21.5,km\nDock,Yard,600,Metres",
        "from,to,remark\nMill,Dock,21.5 km\nDock,Yard,600 m",
        "from,to,Loss (dB/km),Altitude (m),Span (km),Wavelength\nMill,Dock,0.2,3,21.5,1550\nDock,Yard,0.2,9,0.6,1550",
        "Nr,Hier,Dort,km\n1,Mill,Dock,21.5\n2,Dock,Yard,0.6",
        "Source,Target,Type,Id,Label,timeset,Weight\nMill,Dock,Undirected,0,,,21.5\nDock,Yard,Undirected,1,,,0.6",
        "site,Mill,Dock,Yard\nMill,0,21.5,0\nDock,21.5,0,0.6\nYard,0,0.6,0",
        "Our sites\nDistance (m);Mill;Dock;Yard\nMill;-;21500\nDock;;-;600\nYard;;;-",
        "Mill,Dock,Yard\n0,21.5,inf\n21.5,0,0.6\ninf,0.6,0",
        "Mill Dock {'weight': np.float64(21.5), 'note': 'a, b'}\nDock Yard {'weight': 0.6}",
    ],
)
def test_tables(tmp_path, text):
    assert lengths(load_topology(write(tmp_path, "t.csv", text))) == RIGHT


@pytest.mark.parametrize("header", ["Transmitter,Receiver", "Van,Naar", "A-End,Z-End", "Départ,Arrivée"])
def test_a_header_of_two_cells_is_no_link(tmp_path, header):
    assert list(lengths(load_topology(write(tmp_path, "t.csv", f"{header}\nMill,Dock\nDock,Yard")))) == list(RIGHT)


@pytest.mark.parametrize("first", ["A,B\nC,D", "N1,N2\nN3,N4", "Node1,Node2\nNode3,Node4"])
def test_a_first_link_that_nothing_leads_to_is_no_header(tmp_path, first):
    assert len(load_topology(write(tmp_path, "t.csv", first)).links) == 2


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Fidelity (%),Rate [kHz]", "80,0.004"),
        ("link_fidelity,rate_hz", "0.8,4"),
        ("Fidelity,Pairs per minute", "0.8,240"),
        ("Fidelity [-],Entanglement rate (1/s)", "0.8,4"),
    ],
)
def test_fidelity_and_rate_with_units(tmp_path, headings, cells):
    [link] = load_topology(write(tmp_path, "t.csv", f"a,b,km,{headings}\nMill,Dock,2,{cells}")).links
    assert link.capabilities == ((0.8, 4),)


@pytest.mark.parametrize(
    ("text", "km"),
    [
        (gml('length 2 lengthUnit "miles"'), 3.218688),
        (gml("dist 300", graph='distance_units "m"'), 0.3),
        (gml('length 7 LinkSpeed 10 LinkSpeedUnits "G"'), 7),
        (gml("id 4 value 17.0"), 17),
        (gml("value 1.0"), 5),
        (gml('label "duct 3, 17 km"'), 17),
        (gml('label "10M"'), 5),
        (gml('LinkLabel "100m"', *NEAR), 11.12),
        (gml("weight 1", *NEAR), 11.12),
        (gml("weight 3", *NEAR), 11.12),  # no fibre is that short
        (gml("weight 14", *NEAR), 14),
        (gml("length NaN", *NEAR), 11.12),
        (gml("dist 9", "lon 12 lat 700", "lon 30 lat 20"), 9),
        (
            gml(
                'length 2 hardware "DWDM" capabilities "OC-48"',
                'role "edge"',
                'calibration "2021-03-01"',
                'hardware "x"',
            ),
            2,
        ),
        (gml("length 2", "gid 9", graph='node [ id 9 label "Harbour" isGroup 1 ]'), 2),
        (yed(yed_node("g", "Harbour", yed_node(0, "Mill")), yed_node(1, "Dock"), yed_edge(0, 1, "old", "800 m")), 0.8),
        (yed(yed_node(0, "Mill"), yed_node(1, "Dock"), yed_edge(0, 1, "17")), 17),
        ('{"nodes": [{"name": "Mill"}, {"name": "Dock"}], "links": [{"source": 0, "target": 1, "value": 8}]}', 8),
    ],
)
@pytest.mark.parametrize("name", ["t.gml", "t.graphml"])
def test_graphs_whatever_their_files_are_called(tmp_path, name, text, km):
    topology = load_topology(write(tmp_path, name, text))
    assert (list(topology.node), lengths(topology)) == (
        ["Mill", "Dock"],
        {("Mill", "Dock"): pytest.approx(km, abs=1e-3)},
    )


def test_another_tools_role_is_noted_and_a_misspelt_one_refused(tmp_path):
    topology, notes = with_notes(write(tmp_path, "t.gml", gml("", 'role "core"', 'role "Repeater"')))
    assert [node.role for node in topology.nodes] == ["end", "repeater"] and "attributes role" in notes
    assert "did you mean 'repeater'" in problems(write(tmp_path, "t.gml", gml("", 'role "repeeter"')))[0]


def test_a_weight_does_not_stand_in_for_a_length_that_it_contradicts():
    graph = nx.Graph([(0, 1, {"length": 3, "weight": 100}), (1, 2, {"weight": 100})])
    assert lengths(load_topology(graph)) == {("0", "1"): 3, ("1", "2"): 3}


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


@pytest.mark.parametrize(
    "save",
    [
        nx.write_edgelist,
        lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
        nx.write_weighted_edgelist,
        nx.write_gml,
        nx.write_graphml,
        nx.write_gexf,
        as_json(nx.adjacency_data),
        as_json(nx.cytoscape_data),
        lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph)),
    ],
)
def test_what_networkx_writes(tmp_path, save):
    graph = nx.petersen_graph()
    nx.set_edge_attributes(graph, {edge: 2.5 + n for n, edge in enumerate(graph.edges)}, "weight")
    save(graph, tmp_path / "saved")
    found = {frozenset(map(int, ends)): km for ends, km in lengths(load_topology(tmp_path / "saved")).items()}
    assert found == {frozenset((a, b)): weight for a, b, weight in graph.edges.data("weight")}


def test_a_topohub_network_with_planar_coordinates():
    network = topohub.get("sndlib/atlanta")
    graph = nx.node_link_graph(network, edges="edges")
    for _, node in graph.nodes.items():
        node["lon"], node["lat"] = node.pop("pos")
    assert sorted(lengths(load_topology(graph)).values()) == sorted(edge["dist"] for edge in network["edges"])


@pytest.mark.parametrize(
    ("text", "cause", "columns"),
    [
        (f"from,to,Hosszúság\n{KM}", "whether the numbers under 'Hosszúság' are lengths", {"length": "Hosszúság"}),
        (f"from,to,Length (rods)\n{METRES}", "the unit 'rods'", {"unit": "m"}),
        ("a,b,Duct (km),Air (km)\nMill,Dock,21.5,9\nDock,Yard,0.6,0.3", "may each be the length", {"length": 3}),
        ("a,b,length_km,unit\nMill,Dock,21500,m\nDock,Yard,600,m", "both km and m", {"unit": "m"}),
        (f"Harbour ring,rev B,2024\n{KM}", "a header or a link", {"header": True, "length": 3}),
        ("x,Mill,Dock,21.5\ny,Dock,Yard,0.6", "has 4 cells", {"source": 2, "target": 3, "length": 4, "header": False}),
        (
            "Owner,Here,There,km\nMill,Mill,Dock,21.5\nMill,Dock,Yard,0.6",
            "cannot tell which of 'Owner'",
            {"source": "here", "target": "there"},
        ),
    ],
)
def test_the_user_settles_what_is_ambiguous(tmp_path, text, cause, columns):
    path = write(tmp_path, "t.csv", text)
    assert cause in problems(path)[0]
    assert lengths(load_topology(path, columns=columns)) == RIGHT
    assert lengths(load_scenario({"topology": path, "columns": columns}).topology) == RIGHT
    assert lengths(load_scenario(path, {f"columns.{key}": value for key, value in columns.items()}).topology) == RIGHT


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.csv", "Upper,Lower\nMill,Dock\nDock,Yard", "t.csv:1: cannot tell whether 'Upper,Lower' is a header"),
        ("t.csv", ",A,B,C\nA,0,5,0\nB,50,0,7\nC,0,7,0", "t.csv:3: in this matrix B to A is '50'"),
        ("t.csv", "x,A,B,C\nA,0,5,0\nBB,5,0,7\nC,0,7,0", "t.csv:3: this matrix's columns are 'A', 'B', 'C', but"),
        ("t.txt", "Den Haag Delft {}", "cannot tell two names apart"),
        ("t.gml", gml("weight 12000", *NEAR), "1,079 times the distance"),
        ("t.gml", gml("", "lon 5 lat 520", "lon 5 lat 52"), "not degrees"),
        ("t.xml", yed(yed_node("g", "Harbour", yed_node(0, "Mill")), yed_edge(0, "g")), "ends at the group 'Harbour'"),
        ("t.txt", "package nets;\nnetwork Two\n{\n submodules:\n}", "OMNeT++ (QuISP) network, which is not supported"),
        ("t.json", '{"type": "FeatureCollection", "features": []}', "GeoJSON, which is not supported; qnet reads TOML"),
        ("t.txt", "?SNDlib native format; type: network\nNODES (\n A ( 1 2 )\n)", "SNDlib's own format"),
        ("t.net", "*Vertices 2\n1 A\n2 B\n*Edges\n1 2 3", "Pajek"),
        ("t.txt", "1 Mill\n2 Dock\n#\n1 2", "Trivial Graph Format"),
        ("t.txt", "# Mill\nDock 3\n# Dock\nYard 4\n", "LGL"),
        ("t.txt", "\n".join(["#run.py", "# GMT Monday", *nx.generate_adjlist(nx.star_graph(2))]), "adjacency list"),
    ],
)
def test_refusals(tmp_path, name, text, cause):
    [problem] = problems(write(tmp_path, name, text))
    assert cause in problem


@pytest.mark.parametrize("rate", ["90/min", "1.5 pairs/sec", "1.5 ebits per second", "5400 pairs / hour", "1.5 s⁻¹"])
def test_rates_in_words(rate):
    demand = {"src": "A", "dst": "B", "fidelity": 0.6, "rate": rate}
    assert load_scenario({"topology": "symmetric", "demands": [demand]}).demands[0].rate == 1.5


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"a,b,length_km\n{KM}\n{total}"
            for total in ("Total,,22.1", "TOTAL:,22.1", ",,22.1", ",Sum (km),=SUM(C2:C3)")
        ),
        f"{KM}\nGrand total,2,22.1",
        "a,b,length_km\nMill,Dock,21.5\nSubtotal,,21.5\nDock,Yard,0.6",
        f"```csv\na,b,length_km\n{KM}\n```",
        f"Here is the table, as asked:\n\n```\na,b,length_km\n{KM}\n```\nIt has two links, in km.",
        f"a,b,length_km\n{KM}\n```\n",
        '~~~toml\nnodes = ["Mill", "Dock", "Yard"]\nlinks = [["Mill", "Dock", 21.5], ["Dock", "Yard", 0.6]]\n~~~',
    ],
)
def test_totals_and_code_fences_are_passed_over_with_a_note(tmp_path, text):
    notes = []
    assert lengths(load_topology(write(tmp_path, "net.txt", text), note=notes.append)) == RIGHT
    assert any("as a total" in note or "code fence" in note for note in notes)


def test_a_node_may_be_called_total_and_a_description_may_hold_a_fence(tmp_path):
    assert len(load_topology(write(tmp_path, "a.csv", "a,b,km\nHub,7,1\nTotal,Hub,2\nTotal,7,3")).links) == 3
    described = 'description = """\n```\nqnet run\n```\n"""\ntopology = "star"'
    assert load_topology(write(tmp_path, "b.toml", described)) == load_topology("star")


@pytest.mark.parametrize("key", ["demands", "faults", "topology", "generate"])
@pytest.mark.parametrize("marks", [{}, {"directed": False}])
def test_a_graph_may_have_a_key_that_scenarios_have_too(key, marks):
    graph = {"nodes": [{"id": "Lab"}, {"id": "Hub"}], "links": [{"source": "Lab", "target": "Hub", "length": 3}]}
    assert lengths(load_topology(graph | marks | {key: {"Lab": {"Hub": 52.0}}})) == {("Lab", "Hub"): 3}


def test_an_assumed_length_stays_marked_until_one_is_given(tmp_path):
    table = write(tmp_path, "net.csv", "a,b,length_km\nLab,Hub,42\nHub,Roof,\nRoof,Cellar,7")
    own = {"nodes": ["Lab", "Hub", "Roof"], "links": [["Lab", "Hub", 42], ["Hub", "Roof"]]}
    for topology in map(load_topology, (table, own)):
        for kind in WRITERS:
            converted = write(tmp_path, f"converted.{kind}", export_topology(topology, kind, print))
            assert load_topology(converted).assumed_lengths == (("Hub", "Roof"),)
    assert load_topology(table).warnings == ["the topology gives no length for Hub–Roof (24.5 km), so it is assumed"]
    assert load_scenario(table, {'links."Hub,Roof".length_km': 3}).topology.warnings == []


def test_the_networks_of_netqasm_and_qne_are_topologies():
    link = {"node_name1": "lab", "node_name2": "hub", "noise_type": "Depolarise", "fidelity": 0.8}
    netqasm = {"nodes": [{"name": name, "qubits": [{"id": 0, "t1": 0, "t2": 0}]} for name in ("lab", "hub")]}
    channel = {"node1": "lab", "node2": "hub", "parameters": [{"values": [{"name": "fidelity", "value": 0.8}]}]}
    qne = {"nodes": [{"slug": "lab"}, {"slug": "hub"}], "channels": [channel]}
    for document in (netqasm | {"links": [link]}, qne, {"meta": {}, "asset": {"network": qne}}):
        topology = load_topology(document)
        assert (list(topology.node), topology.links[0].capabilities) == (["lab", "hub"], ((0.85, 1000),))
