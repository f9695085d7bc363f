"""The names that the live page still uses, until it reads the model of the run itself."""

from typing import Any

from qnet.wire.timing import SECOND

from ..run_model import RunModel
from ..tally import Tally


def FaultSpan(*_: Any) -> None:
    return None


class RunHistory:
    def __init__(self, run: RunModel) -> None:
        self.run, self.history, self.slot = run, self, run.scenario.settings.slot
        self.terms = {name: tally.terms for name, tally in run.tallies.items()}
        self.faults, self.slot_of = dict(run.faults.spans), run.scenario.settings.slot_of

    def due(self, demand: str, pair: int) -> float:
        instance = self.run.schedules.instance_of(demand, pair)
        return instance.due / SECOND if instance else self.slot_of(pair) * self.slot

    def catch_up(self, name: str, *_: Any) -> None:
        self.run.tallies.setdefault(name, Tally(self.terms[name], 0.0))
