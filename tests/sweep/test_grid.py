import json

import numpy as np
import pytest

from qnet import InputError, load_scenario
from qnet.files.parsing.options import parse_vary
from qnet.sweep.grid import make_grid
from tests.helpers import demand
from tests.sweep.helpers import SCENARIO, small
from tests.trace.runs import command


@pytest.mark.parametrize(
    ("option", "key", "values"),
    [
        ("scheduler=joint, pts-edf", "scheduler", ["joint", "pts-edf"]),
        ("links.R1,R2.length_km=5,1e1,12 km", "links.R1,R2.length_km", [5, 10.0, "12 km"]),
        ("generate.rate=[1, 2],0.5", "generate.rate", [["1", "2"], 0.5]),
        ("hardware=nv,{base: nv, gate_error: 0}", "hardware", ["nv", {"base": "nv", "gate_error": "0"}]),
        ('nodes."a=b".role=end', 'nodes."a=b".role', ["end"]),
        (
            """demands.0.src=007,"1.10",'x,y',O'Hare,O'Neil""",
            "demands.0.src",
            ["007", "1.10", "x,y", "O'Hare", "O'Neil"],
        ),
        ('faults="","cut link=R1,R2 at=1"', "faults", ["", "cut link=R1,R2 at=1"]),
    ],
)
def test_an_option_is_read_as_typed(option, key, values):
    assert parse_vary([option]) == {key: values}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["scheduler"], "write KEY=V1"),
        (["=1"], "write KEY=V1"),
        (["slot=1,"], "a value is missing"),
        (["generate.rate=[1,2"], "brackets"),
        (["slot=1", "Slot=2"], "given twice"),
    ],
)
def test_a_malformed_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        parse_vary(options)


def test_a_cell_gives_each_seed_the_scenario_that_the_file_would(tmp_path):
    (tmp_path / "net.csv").write_text("a,b\nA,B\nB,C\n")
    source = tmp_path / "s.yaml"
    source.write_text(
        "topology: net.csv\nseed: 5\ndemands: [{src: A, dst: B, fidelity: 0.6, rate: 1}]\n"
        "Generate: {load: 3, fidelity: 0.6}\n"
    )
    vary = {"generate.load": np.array([2, 9]), "links.*.length_km": "7 km", "demands.0.rate": [0.5, 2]}
    grid = make_grid(source, vary, 3, False, print)
    expected = {(i, seed): load_scenario(source, grid.cells[i].values | {"seed": seed}) for i, seed in grid.points()}
    (tmp_path / "net.csv").unlink()
    assert len(expected) == grid.size == 12
    assert {seed for _, seed in expected} == {5, 6, 7}
    for (index, seed), scenario in expected.items():
        assert load_scenario(grid.cells[index].document, {"seed": seed}) == scenario


def test_every_combination_is_checked_before_anything_is_written(tmp_path):
    vary = {"slot": [0.01, 0.5], "reconfiguration": [5, 1], "scheduler": ["joint", "pts-efd"]}
    with pytest.raises(InputError) as caught:
        small(tmp_path / "out", vary=vary)
    misspelt, combined = caught.value.problems
    assert "did you mean 'pts-edf'? (with scheduler=pts-efd)" in misspelt
    assert combined.endswith("(with slot=0.5 reconfiguration=1)")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "star", "vary": {}}, "no demands"),
        ({"vary": {"duration": ["forever"]}, "emulate": True}, "for ever"),
        ({"vary": {"slot": []}}, "no values"),
        ({"vary": {"slot": [0.01, 0.01]}}, "0.01 is given twice"),
        ({"vary": {"seed": [1, 2]}}, "either list the seeds"),
        ({"vary": {"seed": [2**63 - 1]}}, "pass the largest"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": 10**7}, "too many"),
        ({"jobs": 2, "dask": ""}, "not for a Dask cluster"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        small(tmp_path, **options)
    assert not any(tmp_path.iterdir())


def test_it_says_what_planning_ignores():
    notes = []
    make_grid({"topology": "star", "demands": [demand()], "faults": ["kill node=R1"]}, {}, 2, False, notes.append)
    assert [note.split()[:2] for note in notes] == [["planning", "leaves"], ["every", "seed"]]
    make_grid(SCENARIO, {}, 2, False, pytest.fail)


@pytest.mark.parametrize(
    "demands",
    [
        {"generate": {"arrival_rate": 0.3, "lifetime": 10, "fidelity": 0.7, "rate": 3}},
        {"demands": [demand()], "control": "distributed"},
        {"demands": [demand(stop=5), demand(start=5)]},
        {"demands": [demand(start=9), demand(rate=1, pairs=3)]},
    ],
)
def test_what_a_plan_cannot_show_must_be_emulated(demands):
    scenario = {"topology": "star", "duration": 80} | demands
    with pytest.raises(InputError, match="dd --emulate"):
        make_grid(scenario, {}, 1, False, print)
    assert make_grid(scenario, {}, 1, True, print).size == 1
    assert make_grid({"topology": "star", "demands": [demand(stop=6), demand(start=5)]}, {}, 1, False, print).size == 1


def test_a_key_moves_with_the_vary_before_it(capsys, tmp_path):
    start = "sweep", "demo", "--no-figures", "--json", "--jobs=1", "--out", tmp_path
    words = "--vary", "demands.keys.rate=1,1", "--with=slot=0.01,0.02", "--vary", "seed=4,5", "--with", "name=a,b"
    rows = json.loads(command(capsys, *start, *words)[1])["summary"]
    assert [list(row.values())[:4] for row in rows] == [
        [1, slot, *other] for slot in (0.01, 0.02) for other in ((4, "a"), (5, "b"))
    ]
    assert "and there is none" in command(capsys, *start, "--with", "seed=1", "--vary", "slot=1")[2]
    assert "which has 2, and not 3" in command(capsys, *start, "--vary", "slot=1,2", "--with", "seed=1..3")[2]
    with pytest.raises(InputError, match="slot with seed: each step needs a value for each"):
        make_grid("demo", {("slot", "seed"): [(0.01, 1), 0.02]}, 1, False, print)
