"""Expectations: which are refused, and what the others say of a summary."""

import json
from pathlib import Path

import pytest

import qnet
from qnet.files.scenarios.expectations import Known, check_expectations
from qnet.model.expectation import Expectation, broken_expectations, with_expectations
from tests.helpers import demand, symmetric
from tests.hosts.helpers import command

SCENARIO = symmetric(demand(id="keys", rate=2), duration=4, faults=["cut link=R1,R2 at=1.5 duration=0.5"])
SUMMARY = {
    "demands": [
        {"id": "keys", "delivered": 20, "status": "admitted", "failures": {"dark": 2}, "jitter": None},
        {"id": "a.b", "delivered": 0, "status": "rejected", "failures": {}, "jitter": 0.5},
    ],
    "faults": [],
    "overload": None,
    "overloaded": False,
    "warnings": [],
    "results": [{"bob": {"bit": 1}}, {"bob": {"bit": "1"}}],
}


@pytest.mark.parametrize(
    ("text", "held", "got"),
    [
        ("demands.keys.delivered >= 20", True, 20),
        ("demands.keys.delivered>20", False, 20),
        ("demands[1].delivered <= 0", True, 0),
        ('demands."a.b".status != admitted', True, "rejected"),
        ("demands.*.delivered > 0", False, [20, 0]),
        ("demands.*.jitter < 1", False, [None, 0.5]),
        ("demands.keys.jitter == null", True, None),
        ("demands.*.failures.dark <= 2", True, [2, 0]),
        ("demands.keys.failures.* < 2", False, [2]),
        ("demands.later.status != rejected", False, None),
        ("faults.*.time_to_recover < 3", True, []),
        ("faults.0.ended == null", False, None),
        ("overload.at > 1", False, None),
        ("overloaded == false", True, False),
        ("warnings == []", True, []),
        ("results.*.bob.bit >= 1", False, [1, "1"]),
        ("results.1.bob.bit == '1'", True, "1"),
    ],
)
def test_what_it_says_of_a_summary(text, held, got):
    assert check_expectations([text], Known()) == (text,)
    assert Expectation.parse(text).outcome(SUMMARY) == {"text": text, "held": held, "got": got}


def test_a_failure_names_the_value_that_broke_it():
    summary = with_expectations(SUMMARY, ["demands.*.delivered > 0", "epoch.x == 1", "overloaded == false"])
    assert broken_expectations(summary) == {
        "demands.*.delivered > 0": "demands.a.b.delivered is 0",
        "epoch.x == 1": "the run has no epoch",
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("demands.keys.delivered", "needs a path, one of"),
        ("demands.keys.delivered = 3", "= is not one of"),
        ("demands.keys.delivered >", "value is missing"),
        ("< 3", "start with a path"),
        ("0 < epoch < 3", "only one comparison"),
        ("faults.*.time_to_recover < 500 ms", "plain number"),
        ("epoch < 1e999", "plain number"),
        ("__import__('os').getcwd() == 1", "the keys are demands, faults"),
        ("demands.keys.deliverd >= 1", "did you mean 'delivered'. The keys are id, src"),
        ("demands.kyes.delivered >= 1", "The demands are keys"),
        ("demands.1.delivered >= 1", "no demand '1'"),
        ("demands.*.failures.drak == 0", "did you mean 'dark'"),
        ("demands.*.fidelity > 0.5", "go on with one of its keys: .*measured"),
        ("demands.*.rate.mean > 1", "single value"),
        ("faults.pairs_lost == 0", r"write faults.\*.pairs_lost"),
        ("demands.*.status == admited", "one of pending, admitted"),
        ("demands.*.status > 1", "has no size"),
        ("demands.*.delivered != null", "never null"),
        ("overloaded == 0", "true or false"),
        (3, "must be text"),
    ],
)
def test_a_bad_one_is_refused_with_its_line(tmp_path, text, cause):
    head = 'topology = "h"\ndemands = [{id = "keys", src = "A", dst = "B", fidelity = 0.6, rate = 1}]\n'
    (tmp_path / "s.toml").write_text(f"{head}expect = [{json.dumps(text)}]")
    with pytest.raises(qnet.InputError, match=rf"s.toml:3: expect\[0\]: .*{cause}"):
        qnet.load_scenario(tmp_path / "s.toml")


def paths(value, path=()):
    if isinstance(value, dict) and value:
        return [found for key, item in value.items() for found in paths(item, (*path, key))]
    if isinstance(value, list) and value:
        return [found for index, item in enumerate(value) for found in paths(item, (*path, str(index)))]
    return [] if value == {} else [f"{'.'.join(path)} == {json.dumps(value)}"]


def test_every_figure_of_a_summary_can_be_expected():
    """It fails for a key that auditing/summary_keys.py lacks."""
    summary = qnet.run(SCENARIO, listen=False, generate={"arrival_rate": 1, "lifetime": 1, "fidelity": 0.55})
    del summary["expectations"]
    texts = check_expectations(paths(summary), Known())
    assert len(texts) > 60 and not broken_expectations(with_expectations(summary, texts))


def test_the_commands_judge_the_same_and_set_the_status(tmp_path, capsys):
    own, added, out = "demands.keys.delivered >= 1", "faults.*.ended < 1", tmp_path / "run"
    (file := tmp_path / "s.json").write_text(json.dumps(SCENARIO | {"expect": [own]}))
    status, printed, errors = command(capsys, "run", file, "--in-process", "--json", "--out", out, "--expect", added)
    judged = json.loads(printed)["expectations"]
    assert (status, [each["held"] for each in judged], judged[1]["got"]) == (1, [True, False], [2])
    assert f"expected {added}, but faults.0.ended is 2" in errors
    assert json.loads((out / "summary.json").read_text())["expectations"] == judged == qnet.audit(out)["expectations"]
    assert qnet.load_scenario(out / "scenario.json").expect == (own, added)
    status, printed, _ = command(capsys, "trace", out, "--audit", "--expect", "violation_count == 0")
    assert (status, f"FAILED: {added}" in printed, "Held:   violation_count" in printed) == (1, True, True)
    for bad in ("demands.other.rate > 0", "wall_seconds < 9"):
        assert command(capsys, "trace", out, "--audit", "--expect", bad)[0] == 2


@pytest.mark.parametrize("text", ["demands.other.rate > 0", "faults.1.at > 0", "results.*.bob == 1", "rate > 0"])
def test_a_run_does_not_start_for_a_path_that_names_nothing(tmp_path, capsys, text):
    assert command(capsys, "run", "demo", "--in-process", "--out", tmp_path / "run", "--expect", text)[0] == 2
    with pytest.raises(qnet.InputError):
        qnet.run("demo", expect=[text], out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_results_of_programs_can_be_expected():
    app = Path(__file__).parents[3] / "examples" / "ghz"
    summary = qnet.run_app(app, expect=["results.*.bob != nonsense", "results.0.bob == nonsense"])
    assert [each["held"] for each in summary["expectations"]] == [True, False]
    with pytest.raises(qnet.InputError, match="roles are alice, bob, charlie"):
        qnet.run_app(app, expect=["results.*.eve == 1"])
