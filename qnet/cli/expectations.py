"""What the commands that take `--expect` share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qnet.errors import InputError, RunError
from qnet.model import Scenario
from qnet.model.expectation import NOT_IN_A_TRACE, Expectation, broken_expectations, with_expectations
from qnet.text import printable

if TYPE_CHECKING:
    from qnet.files.scenarios.expectations import Known

ExpectOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEXT", help='Fail unless this holds in the summary, such as "demands.*.delivered >= 20". Repeatable.'
    ),
]


def expecting(scenario: Scenario, added: list[str] | None, known: "Known") -> Scenario:
    """The scenario with the expectations of --expect after its own, all checked."""
    from qnet.files.scenarios.expectations import check_expectations

    own = check_expectations(scenario.expect, known, f"{scenario.name}: expect")
    return replace(scenario, expect=tuple(dict.fromkeys((*own, *check_expectations(added or (), known, "--expect")))))


def print_expectations(summary: Mapping[str, Any]) -> None:
    for each in summary.get("expectations", ()):
        got = Expectation.parse(each["text"]).describe(summary)
        print(printable(f"{'Held:  ' if each['held'] else 'FAILED:'} {each['text']}  ({got})"))


def judged_afterwards(summary: dict[str, Any], added: list[str] | None) -> dict[str, Any]:
    """The summary of an audit, with the expectations of --expect after those of its scenario."""
    from qnet.files.scenarios.expectations import Known, check_expectations

    known = Known([demand["id"] for demand in summary["demands"]], len(summary["faults"]))
    texts = check_expectations(added or (), known, "--expect")
    for text in texts:
        if (key := Expectation.parse(text).path[0]) in NOT_IN_A_TRACE:
            raise InputError(f"--expect: {text!r}: a trace does not hold {key}; give this to `qnet run` or `qnet app`")
    return with_expectations(summary, dict.fromkeys((*(each["text"] for each in summary["expectations"]), *texts)))


def raise_if_unexpected(summary: Mapping[str, Any]) -> None:
    if broken := broken_expectations(summary):
        raise RunError("\n".join(f"expected {text}, but {got}" for text, got in broken.items()))
