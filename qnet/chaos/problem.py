"""What can be wrong with a run."""

from dataclasses import dataclass

from qnet.auditing.summary import Summary
from qnet.model.expectation import broken_expectations


@dataclass(frozen=True)
class Problem:
    """One way in which a run was unsafe, did not recover, or was not as expected."""

    kind: str  # crash, a kind of violation, fidelity, count, stuck, starved, leak, expectation or check
    detail: str
    expectation: str = ""  # the one that failed

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}"


def problems_in(summary: Summary) -> list[Problem]:
    """What a run's summary itself says is wrong: violations, and expectations that failed."""
    found = [Problem(v["kind"], f"at {v['time']:.3f} s, {v['node']}: {v['detail']}") for v in summary["violations"]]
    broken = broken_expectations(summary).items()
    return found + [Problem("expectation", f"{text}, but {got}", text) for text, got in broken]
