"""The example controller and its guide, a second controller in Perl, and what `qnet check` and `qnet chaos` find."""

import re
import shutil
from pathlib import Path

import pytest

from qnet.chaos import campaign
from qnet.conformance import run_checks
from qnet.external.commands import External
from qnet.files import load_scenario
from tests.external.helpers import CONTROLLER, DEVICE, LINE, ROOT, javascript, replying
from tests.helpers import by_id, demand, run, symmetric
from tests.hosts.testbed import need

GUIDE = (ROOT / "docs" / "guides" / "external.md").read_text(encoding="utf-8")
STEPS = re.findall(r"^```js\n(.*?)^```\n\n(It .*?\.)", GUIDE, re.DOTALL | re.MULTILINE)


def check(command, *names, role="controller"):
    return {result.name: result for result in run_checks(role, command, 60, names)}


def first_steps(folder, count):
    (path := folder / "controller.mjs").write_text("\n".join(code for code, _ in STEPS[:count]), encoding="utf-8")
    return path


def test_the_guides_steps_add_up_to_the_example(tmp_path):
    assert first_steps(tmp_path, 5).read_text(encoding="utf-8") == CONTROLLER.read_text(encoding="utf-8")


@pytest.mark.parametrize(("steps", "not_yet"), [(1, "serve"), (3, "lost-messages"), (4, "restart")])
def test_a_step_passes_what_the_guide_says_and_no_more(tmp_path, steps, not_yet):
    passed = re.findall("`(.*?)`", STEPS[steps - 1][1]) if steps != 3 else ["serve"]
    results = check(javascript(first_steps(tmp_path, steps)), *passed, not_yet)
    assert {name: result.status for name, result in results.items()} == dict.fromkeys(passed, "passed") | {
        not_yet: "failed"
    }
    if steps == 1:
        shown = re.search(r"```text\n(.*?), …", GUIDE, re.DOTALL)[1]
        assert str(results["serve"]).startswith(shown)


def test_the_example_passes_every_check():
    assert [str(result) for result in check(javascript()).values() if result.status != "passed"] == []


def test_the_example_keeps_its_promises_on_symmetric():
    scenario = symmetric(demand(id="ab"), demand("C", "D", id="cd", rate=1), hardware="nv", duration=30)
    for entry in by_id(run(scenario, external={"controller": javascript()})).values():
        assert entry["rate"] >= entry["asked"]["rate"]
        assert entry["fidelity"]["high"] >= entry["fidelity"]["promised"] >= 0.55


def test_a_controller_that_commits_in_two_phases():
    need(shutil.which("perl"), "Perl")
    results = check(["perl", Path(__file__).with_name("two_phase.pl")], "lost-messages", "restart")
    assert {result.status for result in results.values()} == {"passed"}


def test_chaos_finds_a_bug_planted_in_the_example(tmp_path):
    """With this bug, a node that was silent for long is only used again if it has restarted."""
    sound = "now - (heard[name]?.arrived ?? 0) < 2 * timing.period"
    buggy = f"!(state.nodes[name].dead ||= !({sound}))"
    (path := tmp_path / "buggy.mjs").write_text(CONTROLLER.read_text().replace(sound, buggy))
    findings = campaign(load_scenario(LINE), range(12, 60), external=External.of({"controller": javascript(path)}))
    found = next(finding for finding in findings if finding.problems)
    assert "ab is still suspended" in str(found)
    [clean] = campaign(load_scenario(LINE), [found.scenario.seed], external=External.of({"controller": javascript()}))
    assert clean.problems == []


def test_a_device_whose_outcomes_are_unrelated_fails(tmp_path):
    (path := tmp_path / "device.py").write_text(
        DEVICE[-1].read_text().replace('operation["station"]["bits"]', "random.getrandbits(2)")
    )
    assert check([*DEVICE[:-1], path], "outcomes", role="device")["outcomes"].status == "failed"


def test_a_breach_of_the_protocol_skips_the_later_checks():
    first, *others = check(replying("hello")).values()
    assert "line 1 of its output: 'hello' is not a JSON object" in first.got
    assert first.exchange[-1] == "< hello"
    assert {result.status for result in others} == {"skipped"}
