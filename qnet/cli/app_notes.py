"""Notes at the end of `qnet app`, on results that are right but would surprise."""

from dataclasses import fields
from typing import Any

from qnet.api.role_settings import DEFAULT_FIDELITY
from qnet.model import NodeHardware, Scenario
from qnet.model.hardware import LIFETIMES

from .streams import note

_POOR_FIDELITY = 0.7


def note_sampled_state(scenario: Scenario, repeats: str) -> None:
    """For a program that has asked for a qubit's state in its only round. `repeats` names the way to have more."""
    noisy = (*LIFETIMES, *(field.name for field in fields(NodeHardware) if field.name.endswith("_error")))
    if scenario.formalism == "ket" and (
        any(fidelity < 1 for link in scenario.topology.links for fidelity, _ in link.capabilities)
        or any(getattr(node.hardware, key) for node in scenario.topology.nodes for key in noisy)
    ):
        note(f"noise is sampled, so a state is that of one round; average over {repeats}, or use --formalism dm")


def note_poor_pairs(demands: list[dict[str, Any]]) -> None:
    """A noisy network serves the default fidelity with its cheapest pairs, on which results look like chance."""
    by_default = [d["fidelity"] for d in demands if d["asked"]["fidelity"] == DEFAULT_FIDELITY]
    promised = [each["promised"] for each in by_default if (each["expected"] or 0) < _POOR_FIDELITY]
    if (least := min(filter(None, promised), default=1.0)) < _POOR_FIDELITY:
        note(f"the pairs were promised a fidelity of only {least:.2f}; --fidelity asks for better ones")
