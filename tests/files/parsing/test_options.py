import json

import pytest

from qnet import InputError
from qnet.cli import main
from qnet.files.parsing.options import parse_set, parse_vary


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1..4", [1, 2, 3, 4]),
        ("3..1", [3, 2, 1]),
        ("0.1..0.3:0.1", [0.1, 0.2, 0.3]),
        ("0..1:0.4", [0, 0.4, 0.8]),
        ("-1..1:1, 10", [-1, 0, 1, 10]),
        ("1e-3..10:log5", [0.001, 0.01, 0.1, 1, 10]),
        ("10..1:log3", [10, 3.16228, 1]),
        ('"1..2",../a.toml', ["1..2", "../a.toml"]),
    ],
)
def test_ranges(text, values):
    assert json.dumps(parse_vary([f"k={text}"])["k"]) == json.dumps(values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5..0.9", "needs a step"),
        ("1..5:0", "never reach"),
        ("1..5:-1", "never reach"),
        ("0..10:log3", "ends above 0"),
        ("1..10:log1", "count of 2"),
        ("1..10 km", "plain numbers"),
        ("1..1e99", "limit"),
    ],
)
def test_bad_ranges(text, message):
    with pytest.raises(InputError, match=f"--vary k: .*{message}"):
        parse_vary([f"k={text}"])


def test_set_takes_one_value_with_its_commas():
    given = ["faults=cut link=R1,R2 at=5", "links.R1,R2.length_km=3", "hardware={base: nv}"]
    assert list(parse_set(given).values()) == ["cut link=R1,R2 at=5", 3, {"base": "nv"}]
    for wrong, message in ((["slot"], "write KEY=VALUE"), (["slot=1", "Slot=2"], "twice")):
        with pytest.raises(InputError, match=message):
            parse_set(wrong)


@pytest.mark.parametrize("command", ["run", "bus", "plan", "chaos", "sweep", "paper", "topology"])
def test_every_command_that_takes_a_scenario_takes_set(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([command, *["demo"] * (command != "paper"), "--set", "slot=-1"])
    assert "option slot: " in capsys.readouterr().err


def test_set_does_not_contradict_a_flag(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--seed", "1", "--set", "seed=2"])
    assert "another option sets this key" in capsys.readouterr().err


def test_a_table_may_be_written_as_in_toml_or_as_in_yaml():
    given = parse_set(['a=[{src="A", rate=1}]', 'b=["cut link=A,B"]', 'c={expect: "epoch == 1"}'])
    assert given == {"a": [{"src": "A", "rate": 1}], "b": ["cut link=A,B"], "c": {"expect": "epoch == 1"}}
    with pytest.raises(InputError, match="--set a"):
        parse_set(["a={src=A}"])
