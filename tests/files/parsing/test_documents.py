import json

import pytest

from qnet.files import load_scenario
from qnet.files.parsing.limits import MAX_BYTES, MAX_DEMANDS, MAX_NODES
from tests.files.helpers import DEMAND, problems, with_notes, write

CLEAN = """\
slot = 0.001
[topology]
nodes = [{ name = "Zürich" }, { name = "NO" }, { name = "7" }]
links = [{ a = "Zürich", b = "NO", length_km = 2.5 }, { a = "NO", b = "7", length_km = 0.7 }]
[[demands]]
src = "Zürich"
dst = "7"
fidelity = 0.55
rate = 1400
start = 0.07
basis = "X"
"""
UNTIDY = """\
Slot: 1e-3
Topology:
  Nodes: [" Zu\u0308rich", NO, 7]
  Links:
    - &first {A: Zürich, B: NO, Length KM: "2,5"}
    -
    - {<<: *first, A: NO, B: 7, Length KM: 700 m}
DEMANDS:
  - {src: "Zürich\xa0", dst: 7, fidelity: 55%, rate: 1.4 kHz, start: 70ms, basis: x, jitter: }
seed:\xa01
"""


@pytest.fixture
def clean(tmp_path):
    return load_scenario(write(tmp_path, "clean/s.toml", CLEAN))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encoding_and_line_ends_make_no_difference(tmp_path, clean, encoding, newline):
    assert load_scenario(write(tmp_path, "s.toml", CLEAN.replace("\n", newline), encoding)) == clean


def test_untidy_yaml_equals_clean_toml(tmp_path, clean):
    assert load_scenario(write(tmp_path, "s.yml", UNTIDY)) == clean


@pytest.mark.parametrize("text", [CLEAN, UNTIDY])
def test_the_format_is_found_without_an_extension(tmp_path, clean, text):
    assert load_scenario(write(tmp_path, "s.txt", text)) == clean


def test_a_guessed_code_page_is_told_and_can_be_declared(tmp_path):
    _, notes = with_notes(write(tmp_path, "t.csv", "from,to\nPlzeň,Brno", "cp1250"))
    assert "t.csv:2: not UTF-8, so read as Windows-1252, which gives 'Plzeò'" in notes
    topology, _ = with_notes(write(tmp_path, "t.csv", "# encoding: cp1250\nfrom,to\nPlzeň,Brno", "cp1250"))
    assert "Plzeň" in topology.node


def test_yaml_names_keep_their_spelling(tmp_path):
    topology, _ = with_notes(write(tmp_path, "t.yaml", "nodes: [1.10, 007, true, 1e3]"))
    assert list(topology.node) == ["1.10", "007", "true", "1e3"]


BOMB = "a0: &a0 [x, x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25))
REFUSED = {
    "unit.toml": ("seed = 1\nslot = 10ms", "unit.toml:2: not valid TOML"),
    "comma.toml": ("slot = 0,01", "write a decimal point"),
    "twice.json": ('{"seed": 1, "seed": 2}', "'seed' is given twice"),
    "twice.yaml": ("seed: 1\nseed: 2", "twice.yaml:2: the key 'seed' is given twice"),
    "comma.json": ('{"seed": 1,\n}', "comma"),
    "tab.yaml": ("topology:\n\tnodes: []", "spaces, not tabs"),
    "tag.yaml": ("seed: !!python/object/apply:int [1]", "tag"),
    "two.yaml": ("seed: 1\n---\nseed: 2", "second document"),
    "list.json": ("[1]", "holds a list"),
    "empty.toml": (" \n", "empty"),
    "book.xlsx": ("PK\x03\x04", "save the sheet as CSV"),
    "deep.json": ("[" * 50_000, "nested deeper"),
    "deeper.json": ("[" * 40 + "]" * 40, "nested deeper"),
    "deep.toml": ("a = " + "[" * 50_000, "nested deeper"),
    "dotted.toml": ("a." * 50_000 + "a = 1", "nested deeper"),
    "deep.yaml": ("[" * 40 + "]" * 40, "nested deeper"),
    "deep.gml": ("graph [ " * 40, "nested deeper"),
    "deep.graphml": ("<graphml>" * 40, "nested deeper"),
    "bomb.yaml": (BOMB, "aliases expand"),
    "loop.yaml": ("a: &a [*a]", "does not refer to an earlier"),
    "entity.graphml": ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entity"),
    "nodes.json": (json.dumps({"nodes": list(range(MAX_NODES + 1))}), "limit of 2,000"),
    "demands.toml": ("\n[[demands]]" * (MAX_DEMANDS + 1), "limit of 100,000"),
    "newer.json": ('{"format": 99, "novelty": 1}', "upgrade qnet"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unreadable_file_gets_one_message_with_the_cause(tmp_path, name):
    text, cause = REFUSED[name]
    [problem] = problems(write(tmp_path, name, text))
    assert name in problem and cause in problem


def test_size_limits(tmp_path):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "larger than the limit" in problems(tmp_path / "big.json")[0]
    assert "limit of 100,000" in problems({"topology": "h", "demands": [DEMAND] * (MAX_DEMANDS + 1)})[0]
    assert problems({"topology": "h", "demands": [{}] * 1000})[-1].startswith("stopped after 200")


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("s.toml", 'description = """\n[[x]]\n"""\n[topology]\nnodes = [\n "A", # ]\n {name="B", role="x"},\n]', 7),
        ("s.toml", "[[topology.nodes]]\nname = 'A'\n[[topology.nodes]]\nname = 'B'\n\n\"role\" = 'x'", 6),
        ("s.json", '{"topology":\n {"nodes": ["A",\n {"name": "B]",\n "role"\n: "x"}]}}', 4),
        ("s.yaml", "topology:\n  nodes:\n    - A\n    - name: B\n      role: x", 5),
    ],
)
def test_a_mistake_has_its_line(tmp_path, name, text, line):
    [problem] = problems(write(tmp_path, name, text))
    assert f"{name}:{line}: topology.nodes[1].role: " in problem


def test_a_huge_document_is_refused_without_a_second_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("qnet.files.parsing.locations.line_numbers", None)
    for count, cause in ((750_000, "750,000 demands are more than the limit"), (4_000_000, "3,000,000 tables")):
        text = '{"topology": "symmetric", "demands": [' + "{}," * (count - 1) + "{}]}"
        assert cause in problems(write(tmp_path, "s.json", text))[0]
